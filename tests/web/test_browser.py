"""The built decoder in headless Chromium: `decode`, <img> and the viewer."""

import base64
import io
import threading

import numpy as np
import pytest
from PIL import Image

from tdnet.bitstream.container import Part
from tdnet.bitstream.fields import Packed
from tdnet.images.colour import icc, spaces
from tdnet.images.colour.convert import to_srgb
from tests.support import levels_apart, photo
from tests.web import samples
from tests.web.samples import every_feature, python_rgba, with_parts

SCRIPT = "<script type=module src=tdnet.mjs></script>"
HELPERS = """async () => {
  Object.assign(window, await import("./tdnet.mjs"));
  window.sent = ({ width, height, data }) => {
    const text = Array.from(data, (byte) => String.fromCharCode(byte)).join("");
    return [[height, width, 4], btoa(text)];
  };
  window.refusal = (decoding) => decoding.then(() => "", (error) => `${error}`);
}"""


def received(sent):
    shape, text = sent
    return np.frombuffer(base64.b64decode(text), np.uint8).reshape(shape)


def seen(page, selector):
    """Chromium paints an element at whole pixels, whatever its box says."""
    box = {name: int(value + 0.5) for name, value in page.locator(selector).bounding_box().items()}
    return np.asarray(Image.open(io.BytesIO(page.screenshot(clip=box))).convert("RGB"))


def visit(page, files, body):
    """`events` then lists those that reach each image."""
    listen = 'onload="events.push(`load ${id}`)" onerror="events.push(`error ${id}`)"'
    start = "<!doctype html><script>events = []</script><style>img { display: block }</style>"
    files["page.html"] = (start + body.replace("<img", f"<img {listen}")).encode()
    page.goto("/page.html", wait_until="domcontentloaded")


def wait_for_event(page, event, count=1):
    page.wait_for_function(f"events.filter((each) => each == '{event}').length == {count}")


class Trickle:
    """Sends a file up to each of these sizes in turn, when it is told to."""

    def __init__(self, data, *sizes):
        self.data, self.sizes = data, sizes
        self.turns = [threading.Event() for _ in sizes]

    def __call__(self):
        edges = [0, *self.sizes, len(self.data)]
        for number, turn in enumerate(self.turns):
            yield self.data[edges[number] : edges[number + 1]]
            turn.wait(120)
        yield self.data[edges[-2] :]


def test_the_work_is_done_in_a_worker(codec, page, files):
    files["a.tdn"] = every_feature(codec)["plain"]
    page.evaluate(HELPERS)
    for _ in range(2):
        assert page.evaluate("refusal(decode(fetch('a.tdn')))") == ""
    assert len(page.workers) == 1
    loaded = page.evaluate("performance.getEntriesByType('resource').map((each) => each.name)")
    assert not [name for name in loaded if name.endswith(".wasm")]


def test_bytes_may_come_in_any_form_and_stay_the_callers(codec, page, files):
    files["a.tdn"] = data = every_feature(codec)["plain"]
    page.evaluate(HELPERS)
    *pictures, size = page.evaluate("""async () => {
      const buffer = await (await fetch("a.tdn")).arrayBuffer(), bytes = new Uint8Array(buffer);
      const byteByByte = new ReadableStream({ start(stream) {
        bytes.forEach((_, at) => stream.enqueue(bytes.subarray(at, at + 1)));
        stream.close();
      }});
      const sources = [buffer, bytes, Uint8Array.of(7, ...bytes).subarray(1), new Blob([bytes]),
                       new Response(bytes), byteByByte];
      const pictures = await Promise.all(sources.map((source) => decode(source)));
      new ImageData(pictures[0].data, pictures[0].width);
      return [...pictures.map(sent), bytes.length];
    }""")
    assert size == len(data)
    assert all(levels_apart(received(each), python_rgba(codec, data)) <= 1 for each in pictures)


def test_what_cannot_be_decoded_is_refused_with_its_cause(codec, page, files):
    plain = every_feature(codec)["plain"]
    endless = Trickle(samples.with_header(plain, width=30000, height=30000), 30)
    files |= {"a.tdn": plain, "cut.tdn": plain[:-9], "huge.tdn": endless}
    files["flipped.tdn"] = plain[:5] + bytes([plain[5] ^ 1]) + plain[6:]  # in the model's id
    files["other.tdn"] = other = Trickle(samples.with_header(plain, model_id="0badc0de"), 60)
    page.evaluate(HELPERS)
    model = next(name for name in files if name.startswith(f"model-{codec.model_id}"))
    weights = files.pop(model)
    assert f"{model} did not load" in page.evaluate("refusal(decode(fetch('a.tdn')))")
    files[model] = weights
    for call, words in {
        "decode(fetch('cut.tdn'))": "TDNetError: the .tdn file is damaged (it is cut short",
        "fetch('flipped.tdn').then((file) => file.bytes()).then(decode)": "fails its checksum",
        "decode(fetch('huge.tdn'))": "30000x30000, past the limit",  # before the rest has come
        "decode(fetch('other.tdn'))": "model 0badc0de",
        "decode(fetch('a.tdn'), { maxPixels: 2000 })": "raise maxPixels",
        "decode(fetch('a.tdn'), { maxSide: NaN })": "give a number",
        "decode(fetch('missing.tdn'))": "status 404",
        "decode('a.tdn')": "not a String",
        "decode(new ReadableStream(), { signal: AbortSignal.timeout(50) })": "TimeoutError",
    }.items():
        assert words in page.evaluate(f"refusal({call})")
    assert page.evaluate("refusal(decode(fetch('a.tdn')))") == ""
    for held in (endless, other):
        held.turns[0].set()


def test_a_picture_sharpens_as_its_bytes_arrive(codec, page, files):
    data = codec.encode(photo(700, 340), quality=30)
    tiles = samples.opened(data).tiles
    heads_end = len(data) - 4 - sum(len(tile) - tile.head_size for tile in tiles)
    sizes = heads_end - 5, heads_end + 5, len(data) - 4 - len(tiles[-1]) - len(tiles[-2])
    files["a.tdn"] = trickle = Trickle(data, *sizes)
    page.evaluate(HELPERS)
    page.evaluate(
        "shown = []; done = decode(fetch('a.tdn'), { onProgress: (each) => shown.push(each) }); 0"
    )
    for count, size in enumerate(sizes, 1):
        page.wait_for_function(f"shown.length == {count}")
        with pytest.warns(UserWarning, match="cut"):
            expected = python_rgba(codec, data[:size], partial=True)
        assert levels_apart(received(page.evaluate("sent(shown.at(-1))")), expected) <= 1
        trickle.turns[count - 1].set()
    files["a.tdn"] = data
    at_once = received(page.evaluate("decode(fetch('a.tdn')).then(sent)"))
    np.testing.assert_array_equal(received(page.evaluate("done.then(sent)")), at_once)


def test_images_show_whenever_they_come_and_tell_the_page_once(codec, page, files):
    stored = every_feature(codec)
    files |= {"a.tdn": stored["plain"], "b.TDN": stored["page"], "unnamed": stored["grey"]}
    files |= {"bad.tdn": stored["plain"][:-1], "lazy.tdn": stored["lossless"]}
    requested = []
    page.on("request", lambda request: requested.append(request.url.rpartition("/")[2]))
    lazy = "<div style='height: 20000px'></div><img id=lazy loading=lazy src=lazy.tdn>"
    visit(page, files, f"{SCRIPT}<img id=a src=a.tdn><img id=marked data-tdn src=unnamed>{lazy}")

    def assert_shows(name, file, loads=1):
        wait_for_event(page, f"load {name}", loads)
        assert levels_apart(seen(page, f"#{name}"), python_rgba(codec, files[file])[..., :3]) <= 1

    assert_shows("a", "a.tdn")
    assert_shows("marked", "unnamed")
    assert page.get_attribute("#a", "src") == "a.tdn"
    page.evaluate("""() => {
      events.length = 0;
      for (const [id, src] of [["later", "b.TDN?v=2#top"], ["bad", "bad.tdn"]]) {
        const image = Object.assign(new Image(), { id, src });
        image.onload = image.onerror = (event) => events.push(`${event.type} ${id}`);
        a.before(document.createElement("div").appendChild(image).parentNode);
      }
      a.src = "b.TDN";
    }""")
    wait_for_event(page, "error bad")
    assert_shows("later", "b.TDN")
    assert_shows("a", "b.TDN")
    assert sorted(page.evaluate("events")) == ["error bad", "load a", "load later"]
    assert "lazy.tdn" not in requested
    page.evaluate("lazy.scrollIntoView()")
    wait_for_event(page, "load lazy")


def test_an_image_shows_early_and_is_taken_down_if_it_proves_damaged(codec, page, files):
    data = every_feature(codec)["tiles"]
    files["a.tdn"] = trickle = Trickle(data[:-1] + bytes([data[-1] ^ 1]), len(data) * 2 // 3)
    visit(page, files, SCRIPT)
    page.evaluate("""async () => {
      await import("./tdnet.mjs");
      const image = Object.assign(new Image(), { id: "a", src: "a.tdn" });
      image.onload = image.onerror = (event) => events.push(`${event.type} a`);
      document.body.append(image);
    }""")
    page.wait_for_function("a.naturalWidth == 401")
    trickle.turns[0].set()
    wait_for_event(page, "error a")
    page.wait_for_function("a.naturalWidth == 0")
    assert page.evaluate("events") == ["error a"]


def test_images_have_their_profile_and_alpha_with_the_script_on_another_origin(
    codec, page, files, web_browser
):
    stored = every_feature(codec)
    profiles = {
        "plain": icc.build("wide", spaces.ADOBE_PRIMARIES, spaces.ADOBE_CURVE),
        "grey": icc.build("dark", None, spaces.Curve(2.8)),
    }
    for name, profile in profiles.items():
        files[f"{name}.tdn"] = with_parts(stored[name], {Part.ICC: Packed.of(profile)})
    files["alpha.tdn"] = stored["lossless"]
    images = "".join(f"<img id={name} src={name}.tdn>" for name in (*profiles, "alpha"))
    with web_browser.served(web_browser.built_files()) as elsewhere:
        visit(page, files, SCRIPT.replace("src=", f"src={elsewhere}/") + images)
        for name in (*profiles, "alpha"):
            wait_for_event(page, f"load {name}")
    for name, profile in profiles.items():
        image = codec.decode(stored[name])
        values = np.atleast_3d(image)
        expected = to_srgb(values, image.mode, profile)
        assert levels_apart(expected, values) > 12
        assert levels_apart(seen(page, f"#{name}"), expected) <= 3  # two colour engines, and ours
    over = codec.decode(stored["lossless"])
    on_white = Image.alpha_composite(Image.new("RGBA", over.size, "white"), over).convert("RGB")
    assert levels_apart(seen(page, "#alpha"), on_white) <= 1


def drop(page, named):
    page.evaluate(
        """(named) => {
          const dataTransfer = new DataTransfer();
          for (const [name, bytes] of named)
            dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
          document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
        }""",
        [(name, list(data)) for name, data in named.items()],
    )
    page.wait_for_selector("body[aria-busy=false]")


def test_the_viewer_slides_between_a_file_and_its_original_and_shows_text_as_text(codec, page):
    markup = "<img src=x onerror='window.ran = 1'><b>bold</b>"
    picture, original = photo(64, 96), io.BytesIO()
    Image.fromarray(picture).save(original, "PNG")
    texts = {Part.TEXT: f"{markup}\0{markup}é\0\0\0".encode(), Part.COMMENT: b"caf\xe9"}
    parts = {kind: Packed.of(content) for kind, content in texts.items()}
    data = with_parts(codec.encode(picture, quality=0), parts)
    page.goto("/index.html")
    drop(page, {f"{markup}.tdn": data[:-1]})
    assert page.inner_text("#fault").startswith(f"{markup}.tdn: the .tdn file is damaged")
    drop(page, {f"{markup}.tdn": data, "original.png": original.getvalue()})
    assert page.is_hidden("#fault")
    assert page.locator("dt").all_inner_texts()[-2:] == [markup, "Comment"]
    assert page.locator("dd").all_inner_texts()[-2:] == [f"{markup}é", "café"]
    assert page.locator("#facts dt *, #facts dd *, #fault *").count() == 0

    page.select_option("#zoom", "2")
    page.evaluate("Promise.all([...document.images].map((image) => image.decode()))")
    page.click("#stage", position={"x": 48, "y": 60})
    shown, decoded = seen(page, "#stage")[::2, ::2], python_rgba(codec, data)[..., :3]
    assert levels_apart(decoded, picture) > 20
    assert levels_apart(shown[:, :18], decoded[:, :18]) <= 1
    assert levels_apart(shown[:, 30:], picture[:, 30:]) == 0
