import { AsyncResource } from 'node:async_hooks';

// Made as the library loads, so before any caller has a context to pass on.
const background = new AsyncResource('spillway');

/** Runs `action` in no caller's async context, so that the timers and sockets that it starts carry none either. */
export function inBackground<V>(action: () => V): V;
export function inBackground<A, V>(action: (argument: A) => V, argument: A): V;
export function inBackground<A, V>(action: (argument?: A) => V, argument?: A): V {
  return background.runInAsyncScope(action, undefined, argument);
}
