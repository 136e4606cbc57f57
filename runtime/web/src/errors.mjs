/** Its message is one line that names the cause and the cure. */
export class TDNetError extends Error {
  name = "TDNetError";
}

export function damaged(fault) {
  return new TDNetError(`the .tdn file is damaged (${fault}); restore it from another copy.`);
}
