// node decode_all.mjs MODULE FOLDER COUNT: decodes N.tdn to N.rgba, and prints what became of each.
import { readFile, writeFile } from "node:fs/promises";
import { pathToFileURL } from "node:url";

const [module, folder, count] = process.argv.slice(2);
const { decode, TDNetError } = await import(pathToFileURL(module));
const outcomes = [];
for (let number = 0; number < count; number++) {
  try {
    const { width, height, data } = await decode(await readFile(`${folder}/${number}.tdn`));
    await writeFile(`${folder}/${number}.rgba`, data);
    outcomes.push([height, width, 4]);
  } catch (error) {
    if (!(error instanceof TDNetError)) throw new Error(`file ${number}`, { cause: error });
    outcomes.push(error.message);
  }
}
console.log(JSON.stringify(outcomes));
