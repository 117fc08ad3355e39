"""Boots one guest for each scenario, and prints one line for each."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .machine import Machine, accelerator, fetch_kernel, kernel_version, make_initramfs
from .scenarios import SCENARIOS

BOOT_SECONDS = 900


def run(machine, scenario):
    """A guest says "ok" or "FAILED", and what it saw."""
    seen = []
    for _ in scenario.boots:
        try:
            verdict = machine.boot(BOOT_SECONDS)
        except subprocess.TimeoutExpired:
            return False, f"the guest was still running after {BOOT_SECONDS} s"
        word, _, detail = verdict.partition(" ")
        if word != "ok":
            return False, detail or "the guest ended without a word"
        seen.append(detail)
    return True, "; ".join(filter(None, seen))


def main():
    listing = "\n".join(f"  {name:9}{scenario.about}" for name, scenario in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        "scripts/kernel-tests", epilog=f"scenarios:\n{listing}", formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="default: all")
    parser.add_argument("--keep", action="store_true", help="keep the console logs of those that pass too")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.scenarios if name not in SCENARIOS]:
        parser.error(f"there is no scenario {unknown[0]}; choose from {', '.join(SCENARIOS)}")

    fetch_kernel()
    folder = Path(tempfile.mkdtemp(prefix="toleraid-kernel-"))
    print(f"Linux {kernel_version()} under {accelerator()}; logs in {folder}", file=sys.stderr)
    failed = False
    try:
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            initramfs = make_initramfs(Path(scratch))
            for name in dict.fromkeys(arguments.scenarios or SCENARIOS):
                began = time.monotonic()
                machine = Machine(Path(scratch, name), initramfs, SCENARIOS[name])
                (folder / f"{name}.log").touch()
                machine.console.hardlink_to(folder / f"{name}.log")
                passed, detail = run(machine, SCENARIOS[name])
                shutil.rmtree(machine.folder)
                failed |= not passed
                word = "ok" if passed else "FAILED"
                print(f"{word:7}{name:9}{time.monotonic() - began:4.0f} s  {detail}", flush=True)
    finally:
        if not failed and not arguments.keep:
            shutil.rmtree(folder)
    sys.exit(failed)


if __name__ == "__main__":
    main()
