"""Pages with `srcset` and <picture> in Chromium and Firefox, each in a frame of a chosen width."""

import base64
import shutil
import time

import numpy as np
import pytest
from PIL import Image

import tdnet
from tests.runtime.images.support import saved
from tests.support import levels_apart, skip_outside_ci
from tests.web import firefox
from tests.web.samples import allowed_levels, every_feature, python_rgba

SCRIPT = "<script type=module src=tdnet.mjs></script>"
EARLY_SCRIPT = "<script src=early.js></script>"
# A picture is told by its red. Each of these has a .png and a .tdn file.
REDS = {"200": 20, "400": 40, "800": 80, "tall": 120, "spare": 160}
HELPERS = """
const frame = document.querySelector("iframe"), inner = frame?.contentDocument;
const image = inner?.images[0];
const red = (image) => {
  if (!image.complete || !image.naturalWidth) return 0;
  const context = document.createElement("canvas").getContext("2d");
  context.drawImage(image, 0, 0);
  return context.getImageData(0, 0, 1, 1).data[0];
};
const frames = async () => {
  for (const _ of "123") await new Promise(requestAnimationFrame);
};
const until = async (isDone) => {
  for (const end = Date.now() + 30000; !isDone() && Date.now() < end;) await frames();
};
"""


def srcset(suffix):
    return ", ".join(f"{width}.{suffix} {width}w" for width in (400, 200, 800))


def picture(sources, more=""):
    return f"<picture>{sources}<img src=spare.png width=40 height=20 {more}></picture>"


class Files(dict):
    """It notes what the server was asked for."""

    def get(self, name):
        self.asked.append(name)
        return super().get(name)


class Site:
    def __init__(self, tab, files):
        self.tab, self.files = tab, files

    def run(self, code, argument=None):
        return self.tab.evaluate(f"async (argument) => {{ {HELPERS} {code} }}", argument)

    def visit(self, body, width=300, head=SCRIPT, has_scripts=True):
        """The frame's `events` are those that reach the page's own listeners on its first image."""
        listen = 'onload="events.push(event.type)" onerror="events.push(event.type)"'
        body = body.replace("<img", f"<img {listen}", 1)
        start = f"<!doctype html><head><script>events = []</script>{head}</head><body>"
        self.files["page.html"], self.files.asked = (start + body).encode(), []
        sandbox = "" if has_scripts else "sandbox=allow-same-origin"
        self.run(
            """document.body.innerHTML = argument;
            await new Promise((loaded) => (document.querySelector("iframe").onload = loaded));""",
            f"<iframe src=page.html width={width} height=300 {sandbox}></iframe>",
        )

    def shows(self, name, is_decoded=True):
        found = self.run(
            """const state = () => [red(image), image.currentSrc.startsWith("blob:")];
            await until(() => `${state()}` == `${argument}`);
            await frames();
            return state();""",
            [REDS[name], is_decoded],
        )
        return found == [REDS[name], is_decoded]

    def fetched(self, *suffixes):
        return sorted(name for name in self.files.asked if name.endswith(suffixes))


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def tab(request, web_browser, tmp_path_factory):
    if request.param == "chromium":
        yield request.getfixturevalue("browser").new_page()
        return
    program = shutil.which("firefox-esr") or shutil.which("firefox")
    if not program:
        skip_outside_ci("needs Firefox, such as Debian's firefox-esr")
    with firefox.launched(program, tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture(scope="module")
def flat_pictures():
    files = {}
    for name, red in REDS.items():
        width = int(name) if name.isdigit() else 100
        image = Image.new("RGB", (width, width // 2), (red, 9, 9))
        data = tdnet.encode(image, lossless=True)
        files |= {f"{name}.png": saved(image, "PNG"), f"{name}.tdn": data}
    return files | {"cut.tdn": data[:-1]}


@pytest.fixture
def site(tab, web_browser, flat_pictures):
    files = Files(web_browser.built_files() | flat_pictures)
    files.asked = []
    with web_browser.served(files) as address:
        tab.goto(f"{address}/blank.html")
        yield Site(tab, files)


@pytest.mark.parametrize("width", [180, 390, 700])
def test_the_file_and_its_size_on_the_page_are_those_that_the_browser_would_choose(site, width):
    sizes = [
        "",
        "200px",
        "201px",
        "(max-width: 400px) 100vw, 10em",
        "(orientation: portrait) and (width < 30em) 700px,calc( 50vw + 1rem )",
        "50%, nonsense, min(90vw, 340px)",
    ]
    tags = [f"<img srcset='{srcset('?')}' sizes='{each}'>" for each in sizes]
    tags += ["<img srcset='800.? 2x,400.? 1x , 200.? .5x'>", "<img src=200.? srcset='400.? 2x'>"]
    # In a new frame Firefox at times fetches an eager `src` too, even where there is no script.
    tags += [
        "<picture><source media='(min-width: 500px)' srcset='tall.?#a,b'><source type=image/no "
        f"srcset=spare.png><source srcset='{srcset('?')}' sizes=55vw><img src=spare.?></picture>"
    ]
    found = {}
    for suffix in ("png", "tdn"):  # each has its own addresses, or a cached file would be reused
        site.visit("".join(tag.replace("?", f"{suffix}?{n}") for n, tag in enumerate(tags)), width)
        found[suffix] = site.run("""const images = [...inner.images];
            await until(() => images.every(red));
            return images.map((each) => [red(each), each.width, each.height]);""")
    assert found["tdn"] == found["png"]
    assert len({red for red, *_ in found["png"]}) > 1
    assert not site.fetched(".png", ".bin")  # lossless files need no model


def test_a_page_fetches_one_file_and_a_larger_one_only_when_it_grows(site):
    sources = "<source type=image/x-tdnet media='(min-width: 900px)' srcset=tall.tdn>"
    sources += f"<source type=image/x-tdnet srcset='{srcset('tdn')}'>"
    script = site.files["offers.mjs"]
    site.files["offers.mjs"] = lambda: time.sleep(0.5) or [script]  # as on a slow connection
    site.visit(picture(sources, "loading=lazy"), 300, EARLY_SCRIPT)
    assert site.shows("400")
    for width, name in ((150, "400"), (600, "800"), (300, "800"), (950, "tall")):
        site.run("frame.width = argument; await frames();", width)
        assert site.shows(name)
    assert site.fetched(".png", ".tdn") == ["400.tdn", "800.tdn", "tall.tdn"]


def test_lazy_images_wait_and_may_go_by_their_own_width(site):
    source = f"<source type=image/x-tdnet srcset='{srcset('tdn')}'>"
    far = picture(source, "loading=lazy sizes=auto style='width: 150px; height: auto'")
    site.visit(f"<div style='height: 20000px'></div>{far}", 700)
    assert site.run("await frames(); return image.height") == 75  # its place is kept
    assert not site.fetched(".png", ".tdn")
    site.run("image.scrollIntoView()")
    assert site.shows("200")
    site.run("image.style.width = '350px'")
    assert site.shows("400")
    assert site.fetched(".png", ".tdn") == ["200.tdn", "400.tdn"]


@pytest.mark.parametrize("missing", ["scripting", "early.js", "offers.mjs"])
def test_without_the_script_the_fallback_shows(site, missing):
    site.files.pop(missing, None)
    body = picture("<source type=image/x-tdnet srcset=400.tdn>", "loading=lazy")
    site.visit(body, head=EARLY_SCRIPT, has_scripts=missing != "scripting")
    assert site.shows("spare", is_decoded=False)
    assert site.run("return image.getBoundingClientRect().top") >= 0
    assert not site.fetched(".tdn")


@pytest.mark.parametrize(
    ("body", "name", "is_decoded"),
    [
        (picture("<source type=image/x-tdnet srcset=cut.tdn>"), "spare", False),
        (picture("<source srcset=gone.tdn><source srcset='200.png 200w'>"), "200", False),
        (picture("<source srcset=cut.tdn><source srcset=tall.tdn>"), "tall", True),
        ("<img srcset='cut.tdn 200w' src=spare.png>", "spare", False),
        ("<img srcset='cut.tdn 200w' src=tall.tdn>", "tall", True),
        (picture("<source type=image/png srcset=200.png><source srcset=400.tdn>"), "200", False),
    ],
    ids=range(6),
)
def test_the_first_offer_that_works_is_shown(site, body, name, is_decoded):
    site.visit(body)
    assert site.shows(name, is_decoded)
    assert site.run("return frame.contentWindow.events.at(-1)") == "load"


def test_the_fallback_shows_if_the_decoder_is_missing_and_an_error_comes_if_all_fails(site):
    for name in [name for name in site.files if name.endswith(".wasm")]:
        del site.files[name]
    site.visit(picture("<source type=image/x-tdnet srcset=400.tdn>", "loading=lazy"))
    site.run("await until(() => inner.querySelector('source').srcset == ',')")
    assert site.shows("spare", is_decoded=False)
    site.visit("")
    events = site.run("""inner.body.innerHTML = "<img src=cut.tdn srcset='400.tdn 2w'>";
        const events = [];
        inner.images[0].onload = inner.images[0].onerror = (event) => events.push(event.type);
        await until(() => events.length);
        await frames();
        return events;""")
    assert events == ["error"]


def test_the_page_may_change_and_copy_its_markup_and_gets_it_back(site):
    site.visit(picture("<source type=image/x-tdnet srcset=200.tdn>"))
    assert site.shows("200")
    site.run("inner.querySelector('source').srcset = '400.tdn'")
    assert site.shows("400")
    assert site.run("""const original = image.parentNode;
        original.replaceWith(original.cloneNode(true));
        await frames();
        const source = original.firstChild;
        return [source.type, source.srcset, source.attributes.length];""") == [
        "image/x-tdnet",
        "400.tdn",
        2,
    ]
    assert site.shows("400")
    site.run("inner.querySelector('source').remove()")
    assert site.shows("spare", is_decoded=False)


def test_every_feature_decodes_as_in_python_with_only_its_own_model(site, codec):
    site.run("window.tdnet = await import('./tdnet.mjs')")
    for name, data in every_feature(codec).items():
        site.files["a.tdn"] = data
        shape, text = (
            site.run("""const { width, height, data } = await tdnet.decode(fetch("a.tdn"));
            const text = Array.from(data, (byte) => String.fromCharCode(byte)).join("");
            return [[height, width, 4], btoa(text)];""")
        )
        found = np.frombuffer(base64.b64decode(text), np.uint8).reshape(shape)
        assert levels_apart(found, python_rgba(codec, data)) <= allowed_levels(data), name
    assert [name.split("-")[1] for name in site.fetched(".bin")] == [codec.model_id]
