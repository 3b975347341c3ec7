// Under `weaver dev`, every ref is wrapped in this. The call stays colocated and passes the same values,
// while copies go through the method's codecs to find what another process would get.
import { setOwn } from "../../schema/values.js";
import type { LoadedComponent } from "../program.js";
import { isAsyncIterable } from "../scoped-stream.js";
import type { Stub } from "../stub.js";
import { type CheckContext, MethodChecker } from "./method-checker.js";
import { MutationWatch, runWatched } from "./mutation-watch.js";

type Step = IteratorResult<unknown>;

/** Returns the `wrapLocalRef` of a Runtime. All callers of a method share its warnings. */
export function callChecker(
  context: CheckContext,
): (stub: Stub, callee: LoadedComponent, caller: string) => Stub {
  const warned = new Set<string>();
  return (stub, callee, caller) => {
    const checked = {};
    for (const [index, method] of callee.methods.entries()) {
      const params = callee.schema.methods[index]?.params ?? [];
      const checker = new MethodChecker(context, method, params, caller, warned);
      const call = stub[method.name] as Stub[string];
      const checkedCall = method.streamsResult ? checkedStream : checkedPromise;
      setOwn(checked, method.name, (...args: unknown[]) => checkedCall(checker, call, args));
    }
    return checked;
  };
}

function checkedPromise(checker: MethodChecker, call: Stub[string], args: unknown[]): Promise<unknown> {
  const watch = new MutationWatch(checker.method.streams);
  checker.checkArguments(args, watch);
  const passed = withCheckedInput(checker, args, watch);
  // Return the derived promise, so that a rejection that the caller ignores is still unhandled.
  return (runWatched(watch, () => call(...passed)) as Promise<unknown>).then(
    (result) => {
      watch.end();
      checker.checkResult(result);
      return result;
    },
    (error) => {
      watch.end();
      checker.checkThrown(error);
      throw error;
    },
  );
}

function checkedStream(checker: MethodChecker, call: Stub[string], args: unknown[]): AsyncIterable<unknown> {
  const watch = new MutationWatch(true);
  const results = call(...withCheckedInput(checker, args, watch)) as Required<AsyncIterator<unknown>>;
  let hasBegun = false;
  const stream: AsyncIterableIterator<unknown> = {
    [Symbol.asyncIterator]: () => stream,
    next() {
      // A remote call encodes its arguments at the first pull.
      if (!hasBegun) checker.checkArguments(args, watch);
      hasBegun = true;
      return runWatched(watch, () => results.next()).then(
        (step) => {
          if (step.done) watch.end();
          else checker.checkResult(step.value);
          return step;
        },
        (error) => {
          watch.end();
          checker.checkThrown(error);
          throw error;
        },
      );
    },
    return: () => runWatched(watch, () => results.return()).finally(() => watch.end()),
  };
  return stream;
}

/** Wraps the argument that is a stream, if there is one. The caller's generator runs outside `watch`. */
function withCheckedInput(checker: MethodChecker, args: unknown[], watch: MutationWatch): unknown[] {
  const index = checker.method.input?.index;
  const items = index === undefined ? undefined : args[index];
  if (index === undefined || !isAsyncIterable(items)) return args;
  const open = (): AsyncIterator<unknown> => {
    const source = runWatched(undefined, () => items[Symbol.asyncIterator]());
    return {
      next: () =>
        Promise.resolve(runWatched(undefined, () => source.next())).then(
          (step) => {
            if (!step.done) checker.checkInputItem(step.value, watch);
            return step;
          },
          (error) => {
            checker.checkThrown(error);
            throw error;
          },
        ),
      return: () => runWatched(undefined, () => source.return?.()) as Promise<Step>,
    };
  };
  return args.with(index, { [Symbol.asyncIterator]: open });
}
