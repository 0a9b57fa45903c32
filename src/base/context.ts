import { AsyncResource } from 'node:async_hooks';

// Made as the library loads, so before any caller has a context to pass on. No code of the user's runs in it, because
// up to Node 22 an `AsyncLocalStorage` keeps its store on whichever resource is running.
const root = new AsyncResource('spillway');
const makeScope = (): AsyncResource => new AsyncResource('spillway');

/** Runs `action` in no caller's async context, so that the timers and sockets that it starts carry none either. */
export function inBackground<A extends unknown[], V>(action: (...args: A) => V, ...args: A): V {
  return root.runInAsyncScope(makeScope).runInAsyncScope(action, undefined, ...args);
}

/** `action`, always run as by `inBackground`. It is for the fast path: calls that do not nest share one scope. */
export function backgroundCall<A, V>(action: (argument: A) => V): (argument: A) => V {
  const scope = root.runInAsyncScope(makeScope);
  let running = false;
  return (argument) => {
    if (running) return inBackground(action, argument);
    running = true;
    try {
      return scope.runInAsyncScope(action, undefined, argument);
    } finally {
      running = false;
    }
  };
}

/** `action`, always run in the present async context. `AsyncResource.bind` does the same, and takes microseconds. */
export function inThisContext<A extends unknown[]>(action: (...args: A) => void): (...args: A) => void {
  const scope = makeScope();
  return (...args) => scope.runInAsyncScope(action, undefined, ...args);
}
