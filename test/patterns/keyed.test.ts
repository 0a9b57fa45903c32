import fc from 'fast-check';
import { KeyedPool } from 'spillway/patterns';
import { expect, it, vi } from 'vitest';
import { fail, never, record, sleep, tick, times, track, useVirtualClock } from '../support/core';

useVirtualClock();

function keyed(options = {}) {
  const destroyed = [];
  let id = 0;
  const pool = new KeyedPool({
    create: (key) => ({ key, id: ++id }),
    destroy: ({ key }) => void destroyed.push(key),
    ...options,
  });
  return { pool, destroyed, idOf: (key) => pool.use(key, (resource) => resource.id) };
}

class Tenant {}

it.each([
  [{ a: 1, b: { c: [1, 2], d: null } }, { b: { d: null, c: [1, 2] }, a: 1, e: undefined }, true],
  [new Date(5), new Date(5), true],
  [Buffer.from('a'), Buffer.from('a'), true],
  [1, '1', false],
  [[1, 2], [2, 1], false],
  [['a,b'], ['a', 'b'], false],
  [{ a: null }, { a: NaN }, false],
  [new Tenant(), new Tenant(), false],
  [new Map([[1, 2]]), new Map([[3, 4]]), false],
])('takes %o and %o for one key: %s', async (first, second, same) => {
  const { idOf } = keyed();
  expect((await idOf(first)) === (await idOf(second))).toBe(same);
});

it('uses a hash of the caller’s, and refuses what it cannot take', async () => {
  const { idOf } = keyed({ hash: (key) => key.toLowerCase() });
  expect([await idOf('a'), await idOf('A')]).toEqual([1, 1]);
  const loop = [];
  loop.push(loop);
  await expect(keyed().pool.acquire(loop)).rejects.toThrow('must not contain itself');
  expect(() => keyed({ min: 1 })).toThrow('"min" must be 0');
  expect(() => keyed({ maxPerkey: 1 })).toThrow('Did you mean "maxPerKey"?');
  expect(() => new KeyedPool({})).toThrow('"create" must be a function');
});

it('lends by callback too, and bounds each key', async () => {
  const { pool } = keyed({ maxPerKey: 1, create: (key, done) => done(null, { key }) });
  const events = record(pool, 'create');
  const held = await new Promise((resolve) => pool.acquire('a', (_, resource) => resolve(resource)));
  const calls = ['a', 'b'].map((key) => track(pool.lease(key)));
  await tick();
  expect([calls.map((call) => call.state), events[0]]).toEqual([
    ['pending', 'resolved'],
    ['create', held, 'a'],
  ]);
  expect([pool.release(held), pool.release({}), [...pool.resources()].length]).toEqual([true, false, 2]);
});

it('makes room with the longest-idle resource of another key', async () => {
  const { pool, idOf, destroyed } = keyed({ max: 3 });
  for (const key of 'abcade') await idOf(key);
  expect([destroyed, [...pool.keys()].sort()]).toEqual([
    ['b', 'c'],
    ['a', 'd', 'e'],
  ]);
});

it('explains a timeout at the bound', async () => {
  const { pool } = keyed({ max: 1 });
  await pool.acquire('a');
  const call = track(pool.acquire('b'));
  await tick(10_000);
  expect([call.error.message, [...pool.keys()]]).toEqual([
    expect.stringContaining('all keys together are at max (1)'),
    ['a'],
  ]);
});

it.each([0, 1])('lets no busy key starve one that has %i resources tied up', async (tiedUp) => {
  const { pool } = keyed({ max: 3 });
  if (tiedUp) await pool.acquire('quiet');
  times(20, async () => {
    for (let i = 0; i < 100; i++) await pool.use('busy', () => sleep(10));
  });
  await tick(100);
  const call = track(pool.acquire('quiet'));
  await tick(150);
  expect(call.state).toBe('resolved');
});

it.each([2, 10])('lets no two busy keys starve a third, with a max of %i', async (max) => {
  const { pool } = keyed({ max });
  times(40, async (index) => {
    for (let i = 0; i < 100; i++) await pool.use(index % 2, () => sleep(5));
  });
  await tick(100);
  const call = track(pool.acquire('quiet'));
  await tick(150);
  expect(call.state).toBe('resolved');
});

it('is not misled by a key that its caller changes', async () => {
  const key = { tenant: { id: 1 } };
  const call = keyed().pool.acquire(key);
  key.tenant.id = 2;
  expect((await call).key).toEqual({ tenant: { id: 1 } });
});

it('leaves nothing of 100,000 passing keys', async () => {
  const { pool, idOf, destroyed } = keyed({ max: 5 });
  for (let key = 0; key < 100_000; key++) await idOf(key);
  expect([...pool.keys()]).toHaveLength(5);
  await tick(31_000);
  expect([[...pool.keys()], [...pool.resources()], destroyed.length, vi.getTimerCount()]).toEqual([[], [], 100_000, 0]);
}, 300_000);

it('does not let a key that cannot create hold up the others', async () => {
  const { pool } = keyed({ max: 1, create: (key) => (key === 'bad' ? fail('no such tenant')() : { key }) });
  const calls = ['bad', 'good'].map((key) => track(pool.use(key, () => 1)));
  await tick(10_000);
  expect([calls[0].error.cause.message, calls[1].state]).toEqual(['no such tenant', 'resolved']);
});

it('drains by serving the queued, or by force', async () => {
  const { pool } = keyed({ max: 1 });
  const calls = [...'abc'].map((key) => track(pool.use(key, () => (key === 'c' ? never() : sleep(10)))));
  const drain = track(pool.drain({ timeout: 800 }));
  await expect(pool.acquire('a')).rejects.toMatchObject({ code: 'ERR_POOL_CLOSED' });
  await tick(800);
  expect([...calls, drain].map((call) => call.error?.code ?? call.state)).toEqual([
    'resolved',
    'resolved',
    'ERR_POOL_REVOKED',
    'resolved',
  ]);
  expect(vi.getTimerCount()).toBe(0);
});

it('keeps within its bounds and serves everybody, under any mix of callers', async () => {
  const delay = fc.constantFrom(0, 0, 5, 40);
  const caller = fc.record({
    key: fc.nat(4),
    after: delay,
    hold: delay,
    end: fc.constantFrom('release', 'release', 'destroy', 'timeout'),
  });
  const plans = fc.record({
    max: fc.integer({ min: 1, max: 4 }),
    slow: delay,
    callers: fc.array(caller, { maxLength: 30, size: 'max' }),
  });
  const property = fc.asyncProperty(plans, async ({ max, slow, callers }) => {
    let [alive, most] = [0, 0];
    const pool = new KeyedPool({
      max,
      maxPerKey: 2,
      create: (key) => sleep(slow, { key, peak: (most = Math.max(most, ++alive)) }),
      destroy: () => sleep(slow).then(() => alive--),
    });
    const calls = [];
    for (const { key, after, hold, end } of callers) {
      const task = (resource, lease) =>
        sleep(hold).then(() => (end === 'destroy' && lease.destroy(), resource.key === key));
      const call = pool.use(key, task, { timeout: end === 'timeout' ? 3 : 0 });
      calls.push(track(call.catch((error) => end === 'timeout' && error.phase === 'acquire')));
      if (after) await tick(after);
    }
    await tick(5000);
    const drain = track(pool.drain());
    await tick(100);
    expect([calls.every((call) => call.value), most <= max, alive, drain.state]).toEqual([true, true, 0, 'resolved']);
  });
  await fc.assert(property, { seed: 1, numRuns: 400 });
});

it.each(['a', 'c'])('turns a caller of key %s away at once when all keys together are full', async (key) => {
  const { pool } = keyed({ max: 2, maxWaiting: 0 });
  const [held] = await Promise.all([pool.acquire('a'), pool.acquire('b')]);
  await expect(pool.acquire(key)).rejects.toMatchObject({
    code: 'ERR_POOL_QUEUE_FULL',
    message: expect.stringContaining('all keys together are at max (2)'),
  });
  expect([...pool.keys()]).toEqual(['a', 'b']);
  pool.release(held);
  expect((await pool.acquire(key)).key).toBe(key);
});

it('counts callers that arrive together against the bound, and lets maxWaiting more wait', async () => {
  const { pool } = keyed({ max: 2, maxWaiting: 1 });
  const calls = [...'abcc'].map((key) => track(pool.acquire(key)));
  await tick();
  expect(calls.map((call) => call.error?.code ?? call.state)).toEqual([
    'resolved',
    'resolved',
    'pending',
    'ERR_POOL_QUEUE_FULL',
  ]);
});

it('forgets the key of a caller who had given up already', async () => {
  const { pool } = keyed();
  await expect(pool.acquire('a', { signal: AbortSignal.abort() })).rejects.toThrow('aborted');
  expect([...pool.keys()]).toEqual([]);
});

it('takes back equal values of different keys', async () => {
  const { pool } = keyed({ create: () => 1 });
  await Promise.all([pool.acquire('a'), pool.acquire('b'), pool.acquire('c')]);
  await pool.destroy(1);
  expect([[...pool.resources()], ...times(3, () => pool.release(1))]).toEqual([[1, 1], true, true, false]);
  await pool.drain();
});

it('serves a queued task whose resource dies on the way, from its first key and during a drain', async () => {
  const { pool } = keyed({ max: 1 });
  const key = { id: 1 };
  const held = await pool.acquire(key);
  const call = pool.use(key, (resource) => resource);
  key.id = 2;
  const drain = pool.drain();
  pool.release(held);
  void pool.destroy(held);
  expect([await call, await drain]).toEqual([{ key: { id: 1 }, id: 2 }, undefined]);
});

it('lends nothing to a listener once a drain has begun', async () => {
  const { pool, idOf } = keyed();
  await Promise.all([idOf('a'), idOf('b')]);
  let call;
  pool.once('destroy', () => (call = track(pool.acquire('b'))));
  await pool.drain();
  expect(call.error.code).toBe('ERR_POOL_CLOSED');
});
