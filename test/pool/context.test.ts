import { AsyncLocalStorage } from 'node:async_hooks';
import { Balancer, Pool } from 'spillway';
import { KeyedPool, limit, shared } from 'spillway/patterns';
import { afterAll, expect, it } from 'vitest';
import { fail, never, sleep } from '../support/core';

// On real timers, since fake ones carry no async context.
const storage = new AsyncLocalStorage();
afterAll(() => storage.disable());
const create = () => ({});

/** `note(name)` is a hook or listener that lists, in `seen[name]`, the store of each of its calls. */
function witness() {
  const seen = {};
  const note = (name, answer?) => () => ((seen[name] ??= []).push(storage.getStore()), answer?.());
  const listen = (emitter, ...events) => events.forEach((event) => emitter.on(event, note(event)));
  return { seen, note, listen, stores: () => [...new Set(Object.values(seen).flat())] };
}

it.each([
  ['a synchronous', () => true],
  ['an asynchronous', async () => true],
])('shows a hand-over with %s check nothing of the caller who released', async (_, check) => {
  const { seen, note, listen } = witness();
  const pool = new Pool({
    create: note('create', create),
    check: note('check', check),
    reset: note('reset'),
    min: 0,
    max: 1,
  });
  listen(pool, 'acquire', 'release', 'idle');
  const held = await storage.run('A', () => pool.acquire());
  const second = storage.run('B', () => pool.use(note('task')));
  storage.run('A', () => pool.release(held));
  await second;
  expect(seen).toEqual({
    create: [undefined],
    acquire: [undefined, undefined],
    release: ['A', 'B'],
    reset: ['A', 'B'],
    check: [undefined],
    task: ['B'],
    idle: [undefined],
  });
});

it('runs the timers of a pool in the context of no caller', async () => {
  const { seen, note, listen, stores } = witness();
  let attempts = 0;
  const pool = new Pool({
    create: note('creation', () => (++attempts < 3 ? fail('refused')() : {})),
    destroy: note('destruction'),
    check: note('check'),
    min: 0,
    max: 1,
    backoff: { min: 1 },
    keepAliveInterval: 5,
    idleTimeout: 200,
    leakDetectionThreshold: 5,
  });
  listen(pool, 'create', 'destroy', 'fail', 'leak', 'close');
  await storage.run('A', async () => {
    const lease = await pool.lease();
    await expect(pool.acquire({ timeout: 1 })).rejects.toThrow('timed out');
    await expect.poll(() => seen.leak).toBeDefined();
    lease.release();
    await expect.poll(() => seen.destruction).toBeDefined();
    await pool.drain();
  });
  expect([stores(), seen.creation.length, seen.fail.length]).toEqual([[undefined], 3, 2]);
});

it('runs the checks and events of a balancer in the context of no caller, and a repeat in its own', async () => {
  const { seen, note, listen, stores } = witness();
  const balancer = new Balancer({ check: note('check'), checkInterval: 5, rise: 1 });
  const pools = [1, 2].map(() => new Pool({ create: note('create', create), destroy: note('destroy') }));
  listen(balancer, 'down', 'up', 'failover', 'failback');
  storage.run('A', () => pools.forEach((pool, index) => balancer.add(pool, index)));
  const runs = [];
  const task = (_, { signal }) => {
    signal.addEventListener('abort', note('abort'));
    return runs.push(storage.getStore()) === 1 ? never() : undefined;
  };
  const call = storage.run('B', () => balancer.use(task, { retry: 1 }));
  await expect.poll(() => runs.length).toBe(1);
  storage.run('A', () => balancer.markDown(pools[0]));
  await call;
  await expect.poll(() => seen.failback).toBeDefined();
  await balancer.shutdown();
  expect([stores(), runs, seen.abort.length]).toEqual([[undefined], ['B', 'B'], 1]);
});

it('keeps nothing of a store that a listener has entered', async () => {
  const { seen, note } = witness();
  const pool = new Pool({ create, min: 1 });
  pool.on('create', () => storage.enterWith('listener')).on('destroy', note('destroy'));
  await pool.ready();
  await pool.drain();
  expect(seen.destroy).toEqual([undefined]);
});

const options = { create, min: 0, max: 1 };
it.each([
  ['Pool', new Pool(options), 'use', []],
  ['Balancer', new Balancer().add(new Pool(options)), 'use', []],
  ['shared', shared(new Pool(options), { maxSharers: 1 }), 'use', []],
  ['KeyedPool', new KeyedPool(options), 'use', ['key']],
  ['limit', limit(1), 'run', []],
])('runs each queued task of %s in the context of its caller', async (_, source, method, args) => {
  const task = () => sleep(1, storage.getStore());
  const names = ['A', 'B', undefined, 'C'];
  expect(await Promise.all(names.map((name) => storage.run(name, () => source[method](...args, task))))).toEqual(names);
});
