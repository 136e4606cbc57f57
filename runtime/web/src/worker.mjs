// Runs jobs for workers.mjs, several at a time, since most of a job's time is spent waiting.
import { Job } from "./job.mjs";
import { prepare } from "./machine.mjs";

const jobs = new Map();

async function start(id, options, wantsProgress) {
  const send = (kind, picture) =>
    postMessage({ id, kind, picture }, picture?.data ? [picture.data.buffer] : []);
  const job = new Job(options, wantsProgress ? (picture) => send("progress", picture) : null);
  jobs.set(id, job);
  try {
    send("done", await job.result);
  } catch ({ name, message }) {
    postMessage({ id, kind: "failed", name, message });
  } finally {
    jobs.delete(id);
  }
}

onmessage = ({ data: { id, call, values } }) => {
  if (call === "start") start(id, ...values);
  else jobs.get(id)?.[call](...values);
};

// This overlaps with the first file's download. If it fails, that file's job tries again.
prepare(null).catch(() => {});
