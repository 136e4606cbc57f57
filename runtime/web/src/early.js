// A page's head may load this in place of tdnet.mjs. A module starts too late to keep the browser
// from fetching a lazy image's fallback, so until then such images are drawn far from the viewport.
{
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(`
    img[loading="lazy"]:is([src$=".tdn"], [srcset*=".tdn"], [type="image/x-tdnet"] ~ *) {
      translate: 0 -1000000px;
    }`);
  document.adoptedStyleSheets.push(sheet);
  import(new URL("tdnet.mjs", document.currentScript.src)).finally(() => sheet.replaceSync(""));
}
