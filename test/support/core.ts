import { execFile } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { promisify } from 'node:util';
import { Balancer, Pool } from 'spillway';
import { afterEach, beforeEach, vi } from 'vitest';

/** Puts the tests of a file on a virtual clock. */
export function useVirtualClock() {
  beforeEach(() => void vi.useFakeTimers());
  afterEach(() => {
    vi.useRealTimers();
    vi.restoreAllMocks();
  });
}

export const tick = (ms = 0) => vi.advanceTimersByTimeAsync(ms);
export const sleep = (ms, value?) => new Promise((resolve) => setTimeout(resolve, ms, value));
export const never = () => new Promise(() => {});
export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
export const fail = (message) => () => {
  throw new Error(message);
};

/** Makes a promise's state readable. */
export function track(promise) {
  const call = { state: 'pending', value: undefined, error: undefined };
  promise.then(
    (value) => Object.assign(call, { state: 'resolved', value }),
    (error) => Object.assign(call, { state: 'rejected', error }),
  );
  return call;
}

/** Lists the events of `emitter` as they come: `[name, ...arguments]`. */
export function record(emitter, ...names) {
  const events = [];
  for (const name of names) emitter.on(name, (...args) => events.push([name, ...args]));
  return events;
}

/** Keeps process warnings off the terminal and lists their messages. */
export function catchWarnings() {
  const warnings = [];
  vi.spyOn(process, 'emitWarning').mockImplementation((warning) => void warnings.push(warning.message ?? warning));
  return warnings;
}

/** A pool of numbered emitters on a pretend server, whose `mode` is `up`, `refusing` or `silent`. */
export function server(name = 'db', options = {}) {
  const self = { mode: 'up', attempts: 0, made: [], destroyed: [], pool: undefined, answer: undefined };
  self.answer = () => {
    if (self.mode === 'refusing') throw new Error(`${name} refused`);
    return self.mode === 'silent' ? never() : true;
  };
  const create = async () => {
    self.attempts++;
    await self.answer();
    self.made.push(Object.assign(new EventEmitter(), { id: self.made.length + 1, from: name }));
    return self.made.at(-1);
  };
  self.pool = new Pool(name, { min: 0, create, destroy: (r) => void self.destroyed.push(r.id), ...options });
  return self;
}

/** A balancer over pretend servers, given as `{ name: priority }`. `checked` adds a check that asks the server. */
export function fleet(priorities, { checked = false, pool = {}, ...options } = {}) {
  const servers = Object.fromEntries(Object.keys(priorities).map((name) => [name, server(name, pool)]));
  const check = checked ? (member) => servers[member.name].answer() : undefined;
  const balancer = new Balancer({ check, ...options });
  for (const [name, priority] of Object.entries(priorities)) balancer.add(servers[name].pool, priority);
  const visits = async (count) => {
    let names = '';
    while (names.length < count) names += await balancer.use((resource) => resource.from);
    return names;
  };
  const up = () =>
    balancer
      .status()
      .flatMap((member) => (member.up ? [member.name] : []))
      .join('');
  return { ...servers, balancer, visits, up };
}

/** Runs a module against the build in a process of its own, and gives what it printed. */
export function runScript(source, { env = {}, flags = [] } = {}) {
  const options = { timeout: 30_000, env: { ...process.env, ...env } };
  return promisify(execFile)(process.execPath, [...flags, '--input-type=module', '-e', source], options);
}
