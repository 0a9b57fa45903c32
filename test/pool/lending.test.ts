import { getEventListeners } from 'node:events';
import { ClosedError, QueueFullError, RevokedError, TimeoutError } from 'spillway';
import { describe, expect, it, vi } from 'vitest';
import {
  catchWarnings,
  fail,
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

describe('acquire and release', () => {
  it.each([
    ['lifo', 2],
    ['fifo', 1],
  ])('lends idle resources in %s order', async (order, id) => {
    const { pool } = server('db', { order });
    for (const resource of await Promise.all([pool.acquire(), pool.acquire()])) pool.release(resource);
    expect((await pool.acquire()).id).toBe(id);
  });

  it('ignores a second release and a stranger', async () => {
    const { pool } = server();
    const resource = await pool.acquire();
    expect([pool.release(resource), pool.release(resource), pool.release({})]).toEqual([true, false, false]);
    expect(pool.stats()).toMatchObject({ size: 1, idle: 1, lent: 0, acquired: 1, created: 1 });
  });

  it('serves the lowest priority first, and equals in order of arrival', async () => {
    const { pool } = server('db', { max: 1 });
    const held = await pool.acquire();
    const order = [];
    const terms = [{ priority: 1 }, undefined, { timeout: 50 }, { priority: -1 }, undefined, { priority: '1' }];
    const all = Promise.all(terms.map((options, index) => pool.use(() => order.push(index), options)));
    pool.release(held);
    await all;
    expect(order).toEqual([3, 1, 2, 4, 0, 5]);
  });

  it('keeps order and deadlines among hundreds of waiters, of whom some give up', async () => {
    const { pool } = server('db', { max: 1 });
    const held = await pool.acquire();
    const served = [];
    const callers = times(300, (id) => ({
      id,
      priority: (id * 37) % 11,
      timeout: 1 + ((id * 53) % 200),
      stop: new AbortController(),
    }));
    for (const { id, priority, timeout, stop } of callers)
      track(pool.use(() => served.push(id), { priority, timeout, signal: stop.signal }));
    for (const { id, stop } of callers) if (id % 3 === 0) stop.abort();
    await tick(100);
    pool.release(held);
    await tick();
    const left = callers.filter(({ id, timeout }) => id % 3 !== 0 && timeout > 100);
    expect(served).toEqual(left.sort((a, b) => a.priority - b.priority).map(({ id }) => id));
  });

  it('lets no newcomer take a ready resource ahead of a caller who waits for a check', async () => {
    const { pool } = server('db', { order: 'fifo', checkAfterIdle: 50, check: () => sleep(10, true) });
    for (const resource of [await pool.acquire(), await pool.acquire()]) await tick(30, pool.release(resource));
    const first = track(pool.acquire());
    expect(pool.tryAcquire()).toBeUndefined();
    const second = track(pool.acquire());
    await tick();
    expect([first.state, second.state]).toEqual(['resolved', 'pending']);
  });

  it('serves the next acquire at once after a waiter has timed out', async () => {
    const { pool } = server('db', { max: 1 });
    const held = await pool.acquire();
    const waiter = track(pool.acquire({ timeout: '1s' }));
    await tick(999);
    expect(waiter.state).toBe('pending');
    await tick(1);
    expect(waiter.error).toBeInstanceOf(TimeoutError);
    pool.release(held);
    expect(pool.tryAcquire()).toBe(held);
  });

  it('gives each waiter its own deadline, and none for 0, Infinity or a month', async () => {
    const { pool } = server('db', { max: 1, leakDetectionThreshold: 0 });
    await pool.acquire();
    const calls = [undefined, 300, 100, 0, Infinity, '30 days'].map((timeout) => track(pool.acquire({ timeout })));
    const rejected = () => calls.map((call) => Number(call.state === 'rejected')).join('');
    await tick(100);
    expect(rejected()).toBe('001000');
    await tick(200);
    expect(rejected()).toBe('011000');
    await tick(29 * 86_400_000);
    expect(rejected()).toBe('111000');
    await tick(86_400_000);
    expect(rejected()).toBe('111001');
  });

  it('creates a resource for a waiter when the holder destroys its own', async () => {
    const { pool } = server('db', { max: 1 });
    const held = await pool.acquire();
    const waiter = pool.acquire();
    await pool.destroy(held);
    expect((await waiter).id).toBe(2);
  });

  it('explains a deadlock of nested acquires', async () => {
    const { pool } = server('db', { max: 3 });
    const calls = times(3, () => track(pool.use(() => pool.acquire())));
    await tick(10_000);
    expect(calls[0].error).toMatchObject({ phase: 'acquire', code: 'ERR_POOL_TIMEOUT', name: 'TimeoutError' });
    expect(calls[0].error.message).toContain('all 3 are lent, the oldest for 10 s');
  });

  it('passes the creation of a caller who gave up to the next', async () => {
    const create = vi.fn(() => sleep(100, {}));
    const { pool } = server('db', { create });
    const controller = new AbortController();
    const first = track(pool.acquire({ signal: controller.signal }));
    controller.abort('enough');
    expect(pool.waiting).toBe(0);
    const second = track(pool.acquire());
    await tick(100);
    expect([first.error, second.state, create.mock.calls.length]).toEqual(['enough', 'resolved', 1]);
  });

  it('rejects an aborted signal even when a resource is idle', async () => {
    const { pool } = server('db', { min: 1 });
    await pool.ready();
    const signal = AbortSignal.abort('no');
    for (const call of [pool.acquire({ signal }), pool.use(() => 1, { signal })]) await expect(call).rejects.toBe('no');
  });

  it('leaves no listener on a signal that a million acquires shared', async () => {
    const warnings = catchWarnings();
    const { pool } = server();
    const { signal } = new AbortController();
    let most = 0;
    const caller = async () => {
      for (let i = 0; i < 1000; i++) pool.release(await pool.acquire({ signal }));
      most = Math.max(most, getEventListeners(signal, 'abort').length);
    };
    await Promise.all(times(1000, caller));
    expect([pool.stats().acquired, most, getEventListeners(signal, 'abort'), warnings]).toEqual([1e6, 1, [], []]);
  });

  it.each([0, 2])('lets %i callers wait for a release when that is maxWaiting', async (maxWaiting) => {
    const { pool } = server('db', { max: 2, maxWaiting });
    const calls = times(maxWaiting + 3, () => track(pool.acquire()));
    await tick();
    expect(calls.map((call) => call.state)).toEqual([
      'resolved',
      'resolved',
      ...times(maxWaiting, () => 'pending'),
      'rejected',
    ]);
    expect(calls.at(-1).error).toBeInstanceOf(QueueFullError);
  });

  it('creates no timer for loans and waits, once it is warm', async () => {
    const { pool } = server('db', { max: 1 });
    const round = async () => {
      const held = await pool.acquire();
      const waiter = pool.acquire();
      await tick(1);
      pool.release(held);
      pool.release(await waiter);
      await tick(1);
    };
    await round();
    const spy = vi.spyOn(globalThis, 'setTimeout');
    for (let i = 0; i < 20; i++) await round();
    expect(spy).not.toHaveBeenCalled();
  });
});

describe('tryAcquire', () => {
  it('gives only what is idle, and creates nothing', async () => {
    const { pool } = server();
    expect([pool.tryAcquire(), pool.size]).toEqual([undefined, 0]);
  });

  it('runs a synchronous check and goes past a resource that fails it', async () => {
    const { pool } = server('db', { min: 2, check: (resource) => resource.id === 1 });
    await pool.ready();
    expect(pool.tryAcquire().id).toBe(1);
  });

  it('does not skip a check that takes time', async () => {
    const { pool } = server('db', { min: 1, check: () => sleep(10, true) });
    await pool.ready();
    expect(pool.tryAcquire()).toBeUndefined();
    await tick(10);
    expect(pool.available).toBe(1);
  });
});

describe('lease', () => {
  it('cannot release or destroy the next borrower’s loan', async () => {
    const { pool } = server();
    const lease = await pool.lease();
    expect([lease.pool, lease.release()]).toEqual([pool, true]);
    expect(await pool.acquire()).toBe(lease.resource);
    await lease.destroy();
    expect([lease.release(), pool.borrowed]).toEqual([false, 1]);
  });

  it('ends with a using block, as does a pool', async () => {
    const { pool } = server();
    {
      await using scoped = pool;
      using first = await scoped.lease();
      await using second = await scoped.lease();
      expect([first.resource.id, second.resource.id]).toEqual([1, 2]);
    }
    expect(pool.state).toBe('closed');
  });

  it('aborts its signal when the resource dies, read before or after', async () => {
    const { pool } = server();
    const leases = [await pool.lease(), await pool.lease()];
    expect(leases[0].signal.aborted).toBe(false);
    const cause = new Error('reset');
    for (const lease of leases) lease.resource.emit('error', cause);
    for (const { signal } of leases) expect(signal.reason).toMatchObject({ code: 'ERR_POOL_REVOKED', cause });
  });
});

describe('use', () => {
  it('gives the outcome of a task in any style, and releases', async () => {
    const { pool } = server();
    expect(await pool.use(() => 1)).toBe(1);
    expect(await pool.use(async () => 2)).toBe(2);
    expect(await pool.use((_resource, _lease, done) => done(null, 3))).toBe(3);
    await expect(pool.use(fail('oops'))).rejects.toThrow('oops');
    expect(pool.stats()).toMatchObject({ lent: 0, idle: 1 });
  });

  it('destroys the resource only for an error that isBroken picks', async () => {
    const { pool, destroyed } = server('db', { isBroken: (error) => error.message === 'broken' });
    await expect(pool.use(fail('syntax'))).rejects.toThrow('syntax');
    expect(destroyed).toEqual([]);
    await expect(pool.use(fail('broken'))).rejects.toThrow('broken');
    expect(destroyed).toEqual([1]);
  });

  it('keeps the outcome of a task whose resource died', async () => {
    const { pool } = server();
    const task = async (resource) => resource.emit('close') && 'committed';
    expect(await pool.use(task)).toBe('committed');
  });

  it('rejects a hanging task when its loan is revoked', async () => {
    const { pool } = server();
    const call = track(pool.use(never));
    await tick();
    await pool.drain({ force: true });
    expect(call.error).toBeInstanceOf(RevokedError);
    expect(call.error.cause).toBeInstanceOf(ClosedError);
  });

  it('keeps the deadline of a task whose resource died on its way', async () => {
    const db = server('db', { max: 1 });
    const held = await db.pool.acquire();
    const call = track(db.pool.use(() => 1, { timeout: 1000 }));
    await tick(900);
    db.mode = 'silent';
    db.pool.release(held);
    held.emit('close');
    await tick(100);
    expect(call.error).toBeInstanceOf(TimeoutError);
  });

  it('does not start a task on a resource that died on its way', async () => {
    const { pool } = server('db', { max: 1 });
    const held = await pool.acquire();
    const call = pool.use((resource) => resource.id);
    pool.release(held);
    held.emit('close');
    expect(await call).toBe(2);
  });
});

describe('events and introspection', () => {
  it('tells of load once for each change', async () => {
    const { pool } = server('db', { max: 1 });
    const events = record(pool, 'create', 'acquire', 'release', 'saturated', 'unsaturated', 'idle', 'destroy', 'close');
    await Promise.all([pool.use(() => sleep(0)), pool.use(() => 1), tick(1)]);
    await pool.drain();
    expect(events.map(([name]) => name).join(' ')).toBe(
      'create acquire saturated release acquire release unsaturated idle destroy close',
    );
  });

  it('tells a listener that is added with once, in the middle of a loan', async () => {
    const { pool } = server();
    const held = await pool.acquire();
    const idle = vi.fn();
    pool.once('idle', idle);
    pool.release(held);
    expect(idle).toHaveBeenCalledOnce();
  });

  it('turns what listeners throw into warnings, and keeps its counts', async () => {
    const warnings = catchWarnings();
    const { pool } = server();
    const last = vi.fn();
    for (const event of ['create', 'acquire', 'release'])
      pool
        .on(event, fail('sync'))
        .on(event, async () => fail('async')())
        .on(event, last);
    await pool.use(() => 1);
    await tick();
    expect([warnings.length, last.mock.calls.length]).toEqual([6, 3]);
    expect(pool.stats()).toMatchObject({ size: 1, idle: 1, lent: 0 });
  });

  it('describes its resources', async () => {
    const { pool } = server();
    const resource = await pool.acquire();
    await tick(30);
    pool.release(resource);
    await tick(20);
    expect(pool.inspect(resource)).toEqual({ state: 'idle', age: 50, idleTime: 20, uses: 1 });
    expect([pool.has(resource), pool.has({}), pool.inspect({})]).toEqual([true, false, undefined]);
    expect([...pool.resources()]).toEqual([resource]);
  });
});
