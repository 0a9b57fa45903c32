import { shared } from 'spillway/patterns';
import { expect, it } from 'vitest';
import { fail, fleet, never, server, sleep, tick, times, track, useVirtualClock } from '../support/core';

useVirtualClock();

const idsOf = (leases) => leases.map((lease) => lease.resource.id);

it('makes one resource for callers that arrive together, and returns it after the last', async () => {
  const db = server();
  const clients = shared(db.pool);
  const leases = await Promise.all(times(50, () => clients.lease()));
  leases.push(await new Promise((resolve) => clients.lease((_, lease) => resolve(lease))));
  expect([db.attempts, new Set(idsOf(leases)).size]).toEqual([1, 1]);
  for (const lease of leases.slice(1))
    expect([lease.release(), lease.release(), db.pool.borrowed]).toEqual([true, false, 1]);
  leases[0].release();
  expect(db.pool.available).toBe(1);
});

it('keeps to maxSharers, and seats a waiter when a sharer leaves', async () => {
  const { pool } = server('db', { max: 2 });
  const clients = shared(pool, { maxSharers: 2 });
  const calls = times(6, () => track(clients.lease()));
  await tick();
  expect(calls.map((call) => call.value?.resource.id)).toEqual([1, 1, 2, 2, undefined, undefined]);
  calls[2].value.release();
  await tick(10_000);
  expect([calls[4].value.resource.id, calls[5].error.message, pool.waiting]).toEqual([
    2,
    expect.stringContaining('all 2 are lent'),
    0,
  ]);
});

it('lets one caller give up without harm to the others', async () => {
  const clients = shared(server('db', { create: () => sleep(100, {}) }).pool);
  const calls = [track(clients.lease({ timeout: 10 })), track(clients.lease())];
  await tick(100);
  expect(calls.map((call) => call.state)).toEqual(['rejected', 'resolved']);
});

it.each([
  ['dead', ({ lease }) => lease.resource.emit('close')],
  ['cleared', ({ pool }) => pool.clear()],
  ['expired', () => tick(1000)],
  ['broken', ({ clients }) => clients.use(fail('broken')).catch(() => {})],
])('takes no new sharer on a resource that is %s', async (how, retire) => {
  const { pool } = server('db', { maxLifetime: 1000, isBroken: () => true });
  const clients = shared(pool);
  const lease = await clients.lease();
  await retire({ lease, pool, clients });
  expect([(await clients.lease()).resource.id, lease.signal.aborted]).toEqual([2, how === 'dead' || how === 'broken']);
});

it.each([false, true])('follows a balancer over and back while never free (overflow: %s)', async (overflow) => {
  const { balancer, A } = fleet({ A: 1, B: 2 }, { overflow });
  const clients = shared(balancer);
  const from = async () => (await clients.lease()).resource.from;
  const seen = [await from(), balancer.markDown(A.pool) && (await from())];
  await tick(1000);
  expect([...seen, await from()]).toEqual(['A', 'B', 'A']);
});

it('gives every waiter the source’s error', async () => {
  const { balancer, A } = fleet({ A: 1 });
  A.mode = 'refusing';
  const clients = shared(balancer);
  const errors = await Promise.all(times(3, () => clients.lease().catch((error) => error.code)));
  expect(errors).toEqual(times(3, () => 'ERR_POOL_UNAVAILABLE'));
});

it('reports a sharer that stays too long, and not a resource that is always busy', async () => {
  const { pool } = server();
  pool.on('leak', () => {});
  const clients = shared(pool);
  for (let i = 0; i < 10; i++) await Promise.race([clients.use(() => sleep(15_000)), tick(10_000)]);
  expect(pool.stats()).toMatchObject({ leaks: 0, acquired: 1 });
  await clients.lease();
  await tick(31_000);
  expect(pool.stats().leaks).toBe(1);
});

it('ends every task on a forced drain, and refuses bad input', async () => {
  const { pool } = server();
  const clients = shared(pool);
  const calls = times(2, () => track(clients.use(never)));
  await tick();
  await pool.drain({ force: true });
  expect(calls.map((call) => call.error.code)).toEqual(['ERR_POOL_REVOKED', 'ERR_POOL_REVOKED']);
  await expect(clients.lease()).rejects.toMatchObject({ code: 'ERR_POOL_CLOSED' });
  expect(() => shared({})).toThrow('a Pool or a Balancer');
  expect(() => shared(pool, { maxSharers: 0 })).toThrow('"maxSharers" must be');
});

it.each(['idle', 'release', 'unsaturated'])('has on loan what the listener for %s takes a share in', async (event) => {
  const { pool, destroyed } = server('db', { max: 1, idleTimeout: 100 });
  const clients = shared(pool);
  const last = await clients.lease();
  let call;
  pool.once(event, () => (call = track(clients.lease())));
  last.release();
  await tick(1000);
  expect([call.value.resource.id, pool.borrowed, pool.tryAcquire(), destroyed]).toEqual([1, 1, undefined, []]);
});

it('has ended every share by the time that the first sharer hears', async () => {
  const clients = shared(server().pool);
  const [first, second] = await Promise.all([clients.lease(), clients.lease()]);
  let seen;
  first.signal.addEventListener('abort', () => (seen = [second.signal.aborted, second.release()]));
  first.resource.emit('close');
  expect(seen).toEqual([true, false]);
});

it('serves a queued task during a shutdown, though its member goes down on the way', async () => {
  const { balancer, A } = fleet({ A: 1, B: 2 }, { pool: { max: 1 } });
  const held = await balancer.acquire();
  const call = shared(balancer).use((resource) => resource.from);
  const shutdown = balancer.shutdown();
  balancer.release(held);
  balancer.markDown(A.pool);
  expect([await call, await shutdown]).toEqual(['B', undefined]);
});

// Work that grew with the square of the callers would take many minutes.
it.each([
  ['ERR_POOL_QUEUE_FULL', { maxWaiting: 0 }, () => {}],
  ['ERR_POOL_CLOSED', {}, (pool) => pool.drain({ force: true })],
  ['ERR_POOL_TIMEOUT', {}, () => tick(10_000)],
])('turns 64,000 callers away with %s', async (code, options, end) => {
  const { pool } = server('db', { max: 1, ...options });
  await pool.acquire();
  const clients = shared(pool, { maxSharers: 1 });
  const calls = times(64_000, () => clients.lease().catch((error) => error.code));
  await end(pool);
  expect([new Set(await Promise.all(calls)), pool.waiting]).toEqual([new Set([code]), 0]);
});
