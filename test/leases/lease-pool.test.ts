import { LeasePool, MemoryDriver } from 'spillway/leases';
import { expect, it, vi } from 'vitest';
import { catchWarnings, fail, never, record, sleep, tick, times, track, useVirtualClock } from '../support/core';

useVirtualClock();

const single = (options?) => new LeasePool({ resources: ['a'], ttl: 1000, ...options });

it('leases the least recently used, by key, with a ttl for each resource', async () => {
  const resources = [
    { id: 1, ttl: '1s' },
    { id: 2, ttl: 0 },
    { id: 3, ttl: 500 },
  ];
  const pool = new LeasePool({ resources, key: ({ id }) => id, ttl: ({ ttl }) => ttl });
  const leases = await Promise.all(times(3, () => pool.lease()));
  expect(leases.map(({ key, resource }) => [key, resource])).toEqual(resources.map((each) => [String(each.id), each]));
  await tick(86_400_000);
  expect(leases.map(({ signal }) => signal.reason?.code)).toEqual(['ERR_POOL_REVOKED', undefined, 'ERR_POOL_REVOKED']);
  expect([(await pool.lease()).key, (await pool.tryLease()).key, await pool.tryLease()]).toEqual(['3', '1', undefined]);
});

it('leases at random with that order', async () => {
  const pool = new LeasePool({ resources: ['a', 'b'], order: 'random' });
  let keys = '';
  for (let i = 0; i < 100; i++) await tick(1, (keys += await pool.use((key) => key)));
  expect([keys.includes('aa'), keys.includes('bb')]).toEqual([true, true]);
});

it('passes an expired resource to the next in line, and ignores its former holder', async () => {
  const pool = single();
  const first = await pool.lease();
  const second = track(pool.lease());
  await tick(600);
  expect(await first.extend()).toBe(true);
  await tick(999);
  expect([first.signal.aborted, second.state]).toEqual([false, 'pending']);
  await tick(1);
  expect([first.signal.aborted, second.value.token]).toEqual([true, first.token + 1]);
  expect([await first.extend(), await first.release(), await pool.tryLease()]).toEqual([false, false, undefined]);
});

it('renews while a task runs, through a failed renewal, and releases after it', async () => {
  const driver = new MemoryDriver();
  const pool = single({ driver });
  vi.spyOn(driver, 'extend').mockRejectedValueOnce(new Error('blip'));
  const call = track(pool.use(() => sleep(5000, 'done')));
  await tick(5000);
  expect([call.value, pool.stats()]).toMatchObject(['done', { lent: 0, revoked: 0, failures: 1 }]);
  await expect(pool.use(fail('no'))).rejects.toThrow('no');
  expect(await pool.tryLease()).toBeDefined();
});

it.each([
  ['refuses', async () => false],
  ['stops answering', never],
])('ends a task within the ttl when the store %s', async (_, extend) => {
  const pool = single({ driver: Object.assign(new MemoryDriver(), { extend }) });
  const call = track(pool.use(never));
  await tick(1000);
  expect(call.error.code).toBe('ERR_POOL_REVOKED');
});

it('tells each waiter its place whenever that changes', async () => {
  const pool = single({ ttl: 0 });
  const places = [[], [], [], []];
  const controller = new AbortController();
  const calls = places.map((list, i) =>
    track(pool.lease({ onPosition: (n) => list.push(n), signal: i === 2 ? controller.signal : undefined })),
  );
  await tick();
  controller.abort('gone');
  await calls[0].value.release();
  await tick();
  expect([places, calls[2].error]).toEqual([[[], [1], [2], [3, 2, 1]], 'gone']);
});

it('passes on the lease of a caller that gave up while the store was answering', async () => {
  const driver = new MemoryDriver();
  const acquire = driver.acquire.bind(driver);
  driver.acquire = (request) => sleep(100).then(() => acquire(request));
  const pool = single({ driver, ttl: 0 });
  const calls = [track(pool.lease({ timeout: 50 })), track(pool.lease())];
  await tick(100);
  expect([calls[0].error.message, calls[1].state]).toEqual([expect.stringContaining('has not answered'), 'resolved']);
});

it('frees what a request took if its answer was lost', async () => {
  const driver = new MemoryDriver();
  const acquire = driver.acquire.bind(driver);
  vi.spyOn(driver, 'acquire').mockImplementationOnce((request) => acquire(request).then(fail('timed out')));
  await expect(single({ driver, ttl: 0 }).tryLease()).rejects.toThrow('timed out');
  await tick(100);
  expect(await single({ driver }).tryLease()).toBeDefined();
});

it.each([30_000, 0])('goes on renewing after a task has shortened a ttl of %i', async (ttl) => {
  const call = track(single({ ttl }).use((_, lease) => lease.extend(200).then(() => sleep(1000, 'done'))));
  await tick(1000);
  expect(call.value).toBe('done');
});

it('does not let tryLease ahead of the line', async () => {
  const pool = new LeasePool({ resources: ['a', 'b'] });
  const leases = await Promise.all([pool.lease(), pool.lease(), pool.tryLease()]);
  expect(leases.map((lease) => lease?.key)).toEqual(['a', 'b', undefined]);
});

it('warns of an onPosition or a watch that fails, and carries on', async () => {
  const warnings = catchWarnings();
  const pool = single({ driver: Object.assign(new MemoryDriver(), { watch: fail('no watch') }) });
  const calls = times(2, () => track(pool.lease({ onPosition: () => Promise.reject(new Error('no ear')) })));
  await tick(1000);
  expect([calls[1].state, warnings.join()]).toEqual(['resolved', expect.stringMatching(/no watch.*no ear/)]);
});

it('adds and removes resources, and reports its numbers', async () => {
  const pool = new LeasePool({});
  const events = record(pool, 'stats');
  const waiter = pool.lease();
  await tick();
  const lease = await (pool.add('a') && waiter);
  expect([pool.remove('a'), pool.remove('a'), await lease.release(), await pool.tryLease()]).toEqual([
    true,
    false,
    true,
    undefined,
  ]);
  expect([events[0][1].waiting, events.at(-1)[1]]).toEqual([1, pool.stats()]);
  expect(pool.stats()).toEqual({ size: 0, lent: 0, waiting: 0, acquired: 1, revoked: 0, timeouts: 0, failures: 0 });
});

it('takes callbacks', async () => {
  const pool = single();
  const call = (target, method, ...args) =>
    new Promise((resolve) => target[method](...args, (error, value) => resolve(error ?? value)));
  const lease = await call(pool, 'lease');
  expect([await call(lease, 'extend', '2s'), await call(pool, 'tryLease'), await call(lease, 'release')]).toEqual([
    true,
    undefined,
    true,
  ]);
  expect([await call(pool, 'use', (key, _, done) => done(null, key)), await call(pool, 'drain')]).toEqual([
    'a',
    undefined,
  ]);
});

it('drains by serving the queued, and by force at its timeout', async () => {
  const pool = single();
  const calls = [() => sleep(10), never, never].map((task) => track(pool.use(task)));
  const drain = track(pool.drain({ timeout: 80 }));
  await expect(pool.lease()).rejects.toMatchObject({ code: 'ERR_POOL_CLOSED' });
  await tick(80);
  expect([...calls, drain].map((call) => call.error?.code ?? call.state)).toEqual([
    'resolved',
    'ERR_POOL_REVOKED',
    'ERR_POOL_CLOSED',
    'resolved',
  ]);
  expect(vi.getTimerCount()).toBe(0);
});

it('explains a timeout, and refuses bad input', async () => {
  const pool = single({ ttl: 0 });
  const calls = times(2, () => track(pool.lease()));
  await tick(10_000);
  expect(calls[1].error.message).toContain('all 1 are leased, 1 of them by this process');
  expect(() => pool.add('a')).toThrow('with that key already');
  expect(() => single({ resources: [{}] })).toThrow('Give a "key" function');
  expect(() => single({ resources: 'abc' })).toThrow('must be an array');
  expect(() => single({ driver: {} })).toThrow('must be a driver');
  await expect(pool.lease({ ttl: -1 })).rejects.toThrow('"ttl" must be');
});
