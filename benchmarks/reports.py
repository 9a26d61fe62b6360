"""Open every template's report in Chromium: on a laptop, on a phone, and printed.

    ./run python -m benchmarks.reports FOLDER [NAME ...]

Results that FOLDER/NAME holds already are used. Each gets its screenshots and its PDF there.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import studies
from benchmarks.processes import measure
from studies.bundled import FOLDER, STUDIES
from tests.studies.report.browser import LAPTOP, PHONE, chromium, opened


def main() -> None:
    """Print one row for each report, and fail if any has a fault."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(STUDIES))
    given, failed = parser.parse_args(), False
    print("| template | MB | figures to explore | faults |\n" + "|---" * 4 + "|")
    with chromium() as browser:
        for name in given.names:
            if not (out := given.folder.absolute() / name).exists():
                measure("sweep", FOLDER / f"{name}.toml", "--tol", 0.1, "--out", out)
            report, found = studies.write_report(out), []
            for device, screen in (("laptop", LAPTOP), ("phone", PHONE)):
                with opened(browser, report, screen) as (page, faults):
                    count = page.locator(".js-plotly-plot").count()
                    page.screenshot(path=out / f"{device}.png", full_page=True)
                    for slider in page.get_by_role("slider").all():
                        slider.fill("0")
                    if screen is LAPTOP:
                        page.pdf(path=out / "report.pdf", format="A4")
                found += [f"{device}: {fault}" for fault in faults]
            size, failed = report.stat().st_size / 1e6, failed or bool(found)
            print(f"| {name} | {size:.1f} | {count} | {'; '.join(found) or 'none'} |", flush=True)
    raise SystemExit(failed)


if __name__ == "__main__":
    main()
