from toleraid.nbd.replies import Outbox


def test_any_short_sends_yield_the_same_stream_and_refund_only_finished_replies():
    def filled():
        outbox = Outbox(structured_replies=False)
        outbox.add_data(1, 0, 5, [memoryview(b"abc"), memoryview(b""), memoryview(b"de")], charge=100)
        outbox.add_status(2, 0)
        outbox.add_data(3, 0, 1, [memoryview(b"f")], charge=7)
        return outbox

    stream = b"".join(filled().buffers)
    assert len(stream) == 21 + 16 + 17
    for step in range(1, len(stream) + 1):
        outbox, refunded = filled(), 0
        for at in range(0, len(stream), step):
            end = min(at + step, len(stream))
            refunded += outbox.sent(end - at)
            assert b"".join(outbox.buffers) == stream[end:]
            assert refunded == 100 * (end >= 21) + 7 * (end == len(stream)) == 107 - outbox.charged_bytes


def test_one_send_takes_about_two_mebibytes_and_the_next_the_rest():
    outbox, chunk = Outbox(structured_replies=False), memoryview(bytes(128 << 10))
    for cookie in range(3):
        outbox.add_data(cookie, 0, 12 * len(chunk), [chunk] * 12, charge=0)
    sizes = []
    while outbox.replies:
        sizes.append(sum(map(len, outbox.next_buffers())))
        outbox.sent(sizes[-1])
    assert sizes == [16 * len(chunk) + 32, 16 * len(chunk) + 16, 4 * len(chunk)]
