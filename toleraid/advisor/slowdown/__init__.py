"""Which drive is slower than its peers, by the measures of The Tail at Store (3.3 and 4).

`sources` turns files into samples, `tally` sums them by window, `ratios` compares each drive with its
group, and `report` draws the findings from that.
"""
