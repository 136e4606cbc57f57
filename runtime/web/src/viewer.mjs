// The page on which one drops a file. Whatever a file says goes in through textContent alone.
import { decodeToBlob } from "./tdnet.mjs";

const MOST_TEXTS = 100;
const LONGEST_TEXT = 10_000;

const page = Object.fromEntries(
  [...document.querySelectorAll("[id]")].map((node) => [node.id, node]),
);
// Each is null, or has its file, width, height and texts.
const shown = { decoded: null, original: null };
const latest = { decoded: null, original: null };

async function isTDN(file) {
  const start = new Uint8Array(await file.slice(0, 4).arrayBuffer());
  return String.fromCharCode(...start) === "\x89TDN" || /\.tdn$/i.test(file.name);
}

async function readOriginal(file) {
  const image = new Image();
  image.src = URL.createObjectURL(file);
  try {
    await image.decode();
    return { width: image.naturalWidth, height: image.naturalHeight, blob: file };
  } catch {
    throw new Error(
      "this browser cannot show it; give a .tdn file, or a PNG or JPEG as its original.",
    );
  } finally {
    URL.revokeObjectURL(image.src);
  }
}

async function open(file) {
  const side = (await isTDN(file)) ? "decoded" : "original";
  latest[side] = file;
  const picture = await (side === "decoded" ? decodeToBlob(file) : readOriginal(file));
  if (latest[side] !== file) return;
  URL.revokeObjectURL(page[side].src);
  page[side].src = URL.createObjectURL(picture.blob);
  shown[side] = { file, ...picture };
}

async function openAll(files) {
  const faults = [];
  document.body.ariaBusy = "true";
  for (const file of files) {
    await open(file).catch((error) => faults.push(`${file.name}: ${error.message}`));
  }
  document.body.ariaBusy = "false";
  page.fault.textContent = faults.join(" ");
  page.fault.hidden = faults.length === 0;
  render();
}

function summary({ file, width, height }) {
  const rate = ((8 * file.size) / (width * height)).toFixed(2);
  return `${file.name}: ${width} × ${height}, ${
    file.size.toLocaleString("en")
  } bytes, ${rate} bits a pixel`;
}

function facts(isCompared) {
  const { decoded, original } = shown;
  const rows = [
    [".tdn", decoded ? summary(decoded) : "Drop the .tdn file too."],
    ["Original", original ? summary(original) : "Drop the original too, to slide between the two."],
  ];
  if (isCompared) {
    rows.push([
      "Size",
      `${((100 * decoded.file.size) / original.file.size).toFixed(1)} % of the original`,
    ]);
  } else if (decoded && original) {
    rows.push(["Size", "The two differ in width or height, so they are not compared."]);
  }
  const texts = decoded?.texts.slice(0, MOST_TEXTS) ?? [];
  return [...rows, ...texts.map(({ keyword, text }) => [keyword, text])];
}

function render() {
  const { decoded, original } = shown;
  if (!decoded && !original) return;
  const isCompared = decoded?.width === original?.width && decoded?.height === original?.height;
  page.invitation.hidden = Boolean(decoded);
  page.stage.hidden = !decoded;
  page.original.hidden = page.line.hidden = page.divider.hidden = !isCompared;
  page.stage.classList.toggle("compared", isCompared);
  page.stage.style.setProperty("--width", decoded?.width);
  page.stage.style.setProperty("--height", decoded?.height);
  const cell = (tag, text) =>
    Object.assign(document.createElement(tag), { textContent: text.slice(0, LONGEST_TEXT) });
  page.facts.replaceChildren(
    ...facts(isCompared).flatMap(([name, text]) => [cell("dt", name), cell("dd", text)]),
  );
}

function applyControls() {
  page.stage.classList.toggle("zoomed", page.zoom.value !== "");
  page.stage.style.setProperty("--zoom", page.zoom.value);
  page.stage.style.setProperty("--split", `${page.split.value}%`);
}

page.stage.onpointerdown = page.stage.onpointermove = (event) => {
  if (event.buttons !== 1) return;
  page.stage.setPointerCapture(event.pointerId);
  const { left, width } = page.stage.getBoundingClientRect();
  page.split.value = (100 * (event.clientX - left)) / width;
  applyControls();
};
page.split.onkeydown = (event) => {
  const move = { ArrowLeft: -2, ArrowRight: 2 }[event.key]; // its own step is too fine for keys
  if (!move) return;
  event.preventDefault();
  page.split.valueAsNumber += move;
  applyControls();
};
page.zoom.oninput = page.split.oninput = applyControls;
page.choose.onclick = () => page.files.click();
page.files.onchange = () => {
  openAll([...page.files.files]);
  page.files.value = ""; // so that the same file can be chosen again
};
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") openAll([...event.dataTransfer.files]);
  });
}
applyControls();
