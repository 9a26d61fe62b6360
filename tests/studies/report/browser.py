"""Open a report in Chromium, as its reader would, and list what is wrong with it."""

import contextlib
import shutil

from playwright.sync_api import sync_playwright

LAPTOP, PHONE = {"width": 1366, "height": 768}, {"width": 375, "height": 667}
MOST_BYTES = 15e6

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

#: The pairs of labels in one figure that lie on each other.
_OVERPRINTS = """() => [...document.querySelectorAll('.js-plotly-plot')].flatMap((plot) => {
  const labels = [...plot.querySelectorAll('.xtick text, .ytick text, .xtitle, .ytitle, .legend')];
  const boxes = labels.map((one) => one.getBoundingClientRect());
  const shared = (a, b, low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]) > 2;
  return boxes.flatMap((a, i) => boxes.flatMap((b, j) =>
    j < i && shared(a, b, 'left', 'right') && shared(a, b, 'top', 'bottom')
      ? [`${labels[i].textContent} overprints ${labels[j].textContent}`] : []));
})"""


@contextlib.contextmanager
def chromium():
    """Yield the browser. It draws 3-D scenes without a graphics card."""
    with sync_playwright() as driver:
        flags = ["--disable-gpu", "--disable-quic", "--enable-unsafe-swiftshader"]
        with contextlib.closing(
            driver.chromium.launch(executable_path=CHROMIUM, args=flags)
        ) as one:
            yield one


@contextlib.contextmanager
def opened(browser, report, screen=LAPTOP):
    """Yield the page once it is drawn, and the list to which its faults are added."""
    faults = [f"{report} is too large"] * (report.stat().st_size > MOST_BYTES)
    with browser.new_context(viewport=screen, offline=True, has_touch=screen is PHONE) as context:
        page = context.new_page()
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        own = (report.absolute().as_uri(), "data:", "blob:")
        page.on("request", lambda one: one.url.startswith(own) or faults.append(one.url))
        page.goto(own[0])
        if not faults and page.locator("#explore-js").count():
            page.locator("body.drawn").wait_for()
        faults += page.evaluate(_OVERPRINTS)
        if page.evaluate("document.documentElement.scrollWidth") > screen["width"]:
            faults.append("the page is wider than the screen")
        yield page, faults
