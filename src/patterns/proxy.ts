import { performPlain, type Callback } from '../base/callbacks.js';
import { isPromise } from '../base/hooks.js';
import { badInput, callable, invalid } from '../base/input.js';

/** Anything that runs a task on a resource: a `Pool`, a `Balancer`, or what `shared` gives. */
export interface Usable<T> {
  use(task: (resource: T) => unknown): Promise<unknown>;
}

interface PooledFunction<A extends unknown[], R> {
  (...args: [...A, Callback<Awaited<R>>]): Promise<Awaited<R>>;
  (...args: A): Promise<Awaited<R>>;
}

/** The methods of `T`, each giving a promise. */
export type Proxied<T> = {
  [K in Exclude<keyof T, 'then' | symbol> as T[K] extends (...args: never[]) => unknown ? K : never]: T[K] extends (
    ...args: infer A
  ) => infer R
    ? PooledFunction<A, R>
    : never;
};

type Method = (...args: unknown[]) => unknown;

/** What the language and its tools look for on any object. A method of that name would be called unasked. */
const PROBED = new Set(['then', 'toJSON', 'asymmetricMatch', '$$typeof']);

/** A client whose every method borrows a resource, calls its method of that name, and releases it. */
export function proxy<T>(source: Usable<T>): Proxied<T> {
  assertUsable('proxy', source);
  const methods = new Map<string, Method>();
  const make = (name: string): Method =>
    wrap(source, (resource) => {
      const method = (resource as Record<string, unknown>)[name];
      if (typeof method !== 'function') throw badInput(`The resource has no method "${name}"`);
      return method.bind(resource) as Method;
    });
  return new Proxy({} as Proxied<T>, {
    get(target, name) {
      if (typeof name === 'symbol' || name in target || PROBED.has(name)) return Reflect.get(target, name);
      return methods.get(name) ?? methods.set(name, make(name)).get(name);
    },
  });
}

/** A function that borrows a resource, calls `fn` with it and its own arguments, and releases it. */
export function pooled<T, A extends unknown[], R>(
  source: Usable<T>,
  fn: (resource: T, ...args: A) => R,
): PooledFunction<A, R> {
  assertUsable('pooled', source);
  const checked = callable<Method>(fn, 'The second argument of pooled');
  return wrap(source, (resource) => checked.bind(undefined, resource)) as PooledFunction<A, R>;
}

function assertUsable(caller: string, source: Usable<unknown> | undefined): void {
  if (typeof source?.use !== 'function')
    throw invalid(`The first argument of ${caller}`, source, 'a Pool or a Balancer');
}

/** With a function last, the call is in callback style, and the resource is held until that is called. */
function wrap<T>(source: Usable<T>, methodOf: (resource: T) => Method): Method {
  return (...args) => {
    if (typeof args.at(-1) !== 'function') return source.use((resource) => methodOf(resource)(...args));
    const callback = args.pop() as Method;
    let results: unknown[] = [];
    const task = async (resource: T): Promise<unknown> => (results = await callBack(methodOf(resource), args))[0];
    return performPlain(
      () => source.use(task),
      (error: unknown) => callback(error, ...(error ? [] : results)),
    );
  };
}

function callBack(method: Method, args: unknown[]): Promise<unknown[]> {
  return new Promise((resolve, reject) => {
    const returned = method(...args, (error: unknown, ...results: unknown[]) =>
      error ? reject(error) : resolve(results),
    );
    // A method that knows only promises answers by its promise.
    if (isPromise(returned)) returned.then((value) => resolve([value]), reject);
  });
}
