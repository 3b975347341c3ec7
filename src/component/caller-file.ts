import { fileURLToPath } from "node:url";

/** The file of the code that called `callee`, from the stack. */
export function callerFile(callee: (...args: never[]) => unknown): string | undefined {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.stackTraceLimit = 1;
    Error.prepareStackTrace = (_, frames) => frames[0]?.getFileName();
    const holder: { stack?: unknown } = {};
    Error.captureStackTrace(holder, callee);
    // Under jest, V8 ignores the sandbox's prepareStackTrace, so `holder.stack` is a whole stack trace.
    const file = /at (?:.* \()?(.+?):\d+:\d+\)?$/m.exec(String(holder.stack))?.[1] ?? holder.stack;
    if (typeof file !== "string") return undefined;
    return file.startsWith("file:") ? fileURLToPath(file) : file;
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}
