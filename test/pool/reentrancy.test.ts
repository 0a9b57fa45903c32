import { describe, expect, it } from 'vitest';
import {
  catchWarnings,
  fleet,
  never,
  record,
  server,
  sleep,
  tick,
  times,
  track,
  useVirtualClock,
} from '../support/core';

useVirtualClock();

describe('a listener or hook that calls back in', () => {
  it.each(['acquire', 'lease', 'use', 'tryAcquire'])('gets a live resource by %s during clear', async (method) => {
    const { pool, destroyed } = server('db', { min: 3 });
    await pool.ready();
    let call;
    pool.once('destroy', () => (call = method === 'use' ? pool.use((resource) => resource) : pool[method]()));
    await pool.clear();
    const got = await call;
    expect([(got?.resource ?? got)?.id, destroyed.sort()]).toEqual([
      method === 'tryAcquire' ? undefined : 4,
      [1, 2, 3],
    ]);
  });

  it('is served when it acquires from inside the check of an immediate loan', async () => {
    let inner;
    const { pool } = server('db', { min: 1, check: () => void (inner ??= track(Promise.resolve(pool.acquire()))) });
    await pool.ready();
    const outer = await pool.acquire();
    await tick();
    expect([outer.id, inner.value?.id]).toEqual([1, 2]);
  });

  it('does not deepen the stack for each unfit resource', async () => {
    const warnings = catchWarnings();
    const { pool, destroyed } = server('db', { min: 3000, check: () => false });
    await pool.ready();
    pool.on('destroy', () => void pool.tryAcquire());
    expect([pool.tryAcquire(), destroyed.length, warnings]).toEqual([undefined, 3000, []]);
  });

  it('does not share a loan that it ended and took again', async () => {
    const { pool } = server('db', { min: 1 });
    await pool.ready();
    let inner;
    pool.once('acquire', (resource) => pool.release(resource) && (inner = pool.tryAcquire()));
    expect([(await pool.acquire()).id, inner.id]).toEqual([2, 1]);
  });

  it('cannot make a task borrow for ever by outdating every loan', async () => {
    const { pool } = server();
    pool.on('acquire', () => void pool.clear());
    expect(await pool.use(() => 'ran')).toBe('ran');
  });

  it('leaves a pool alone once it has removed that from the balancer', async () => {
    const { balancer, A } = fleet({ A: 1, B: 2 });
    const held = await balancer.acquire();
    const events = record(balancer, 'down');
    balancer.once('fail', (_, pool) => balancer.remove(pool));
    A.mode = 'refusing';
    expect([(await balancer.acquire()).from, events]).toEqual(['B', []]);
    balancer.release(held);
    expect(A.pool.available).toBe(1);
  });

  it('sends no task to a member that it has just taken down', async () => {
    const { balancer, A } = fleet({ A: 1, B: 2 }, { pool: { min: 1 } });
    await tick();
    A.pool.once('acquire', () => balancer.markDown(A.pool));
    expect(await balancer.use((resource) => resource.from)).toBe('B');
  });
});

describe('a change between a grant and its delivery', () => {
  const changes = {
    'its member goes down': ({ balancer, A }) => balancer.markDown(A.pool),
    'its resource dies': ({ held }) => held.emit('close'),
    'its pool is cleared': ({ A }) => A.pool.clear(),
  };

  describe.each(['before', 'after'])('with a shutdown %s the grant', (when) => {
    it.each(Object.keys(changes))('still serves a queued task when %s', async (change) => {
      const { balancer, A, B } = fleet({ A: 1, B: 2 }, { pool: { max: 1 } });
      const held = await balancer.acquire();
      const call = track(balancer.use((resource) => resource !== held && resource.from));
      let shutdown = when === 'before' && track(balancer.shutdown());
      balancer.release(held);
      shutdown ||= track(balancer.shutdown());
      changes[change]({ balancer, A, held });
      await tick(10);
      const from = change === 'its member goes down' ? 'B' : 'A';
      expect([call.value, shutdown.state, A.pool.state, B.pool.state]).toEqual([from, 'resolved', 'closed', 'closed']);
    });
  });

  it('does not turn a task away from a full queue in which it had a place', async () => {
    const { pool } = server('db', { max: 1, maxWaiting: 1 });
    const held = await pool.acquire();
    const order = [];
    const first = pool.use(() => void order.push('first'));
    pool.release(held);
    held.emit('close');
    await Promise.all([first, pool.use(() => void order.push('second')), pool.use(() => void order.push('third'))]);
    expect(order).toEqual(['first', 'second', 'third']);
  });
});

describe('a change of members in the middle of other work', () => {
  it('ends a shutdown at its timeout though the stuck pool was removed', async () => {
    const { balancer, A } = fleet({ A: 1 });
    const task = track(balancer.use(never));
    await tick();
    const shutdown = track(balancer.shutdown({ timeout: 50 }));
    await tick(10);
    balancer.remove(A.pool);
    await tick(50);
    expect([shutdown.state, task.error?.code]).toEqual(['resolved', 'ERR_POOL_REVOKED']);
  });

  it.each(['reset', 'destroy'])('keeps within max a sibling that is in a slow %s', async (hook) => {
    const { balancer } = fleet({});
    const slow = server('slow', { create: () => sleep(1500, {}) });
    const sibling = server('sibling', { max: 1, [hook]: () => sleep(300) });
    const lease = await balancer.add(sibling.pool).lease();
    const events = record(balancer.add(slow.pool), 'down');
    let most = 0;
    sibling.pool.on('create', () => (most = Math.max(most, sibling.pool.size + sibling.pool.stats().destroying)));
    const call = track(balancer.acquire());
    void (hook === 'reset' ? lease.release() : lease.destroy());
    await tick(1000);
    expect([call.value?.from, sibling.attempts, events]).toEqual(['sibling', hook === 'reset' ? 1 : 2, []]);
    expect(most).toBeLessThanOrEqual(1);
  });

  it('drops the probe of a pool that is removed', async () => {
    const { balancer, A } = fleet({ A: 1 }, { pool: { max: 1, destroy: () => sleep(400) } });
    await balancer.use(() => {});
    balancer.markDown(A.pool);
    await tick(200);
    balancer.remove(A.pool);
    await tick(1000);
    expect(A.attempts).toBe(1);
  });
});

describe.each([
  ['a synchronous', () => true],
  ['an asynchronous', () => sleep(3, true)],
])('%s keep-alive check', (_, check) => {
  it.each([30, 170, 410])('lets a pool shrink after a burst, with a caller every %i ms', async (gap) => {
    const { pool } = server('db', { check, idleTimeout: 1000, keepAliveInterval: 100 });
    const burst = Promise.all(times(10, () => pool.use(() => sleep(5))));
    await tick(5);
    await burst;
    for (let time = 0; time < 1300; time += gap) await Promise.all([pool.use(() => {}), tick(gap)]);
    expect(pool.size).toBe(1);
  });
});
