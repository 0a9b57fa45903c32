import { ClosedError, LeakError } from 'spillway';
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

const fill = async (pool, count) => Promise.all(times(count, () => pool.acquire()));

describe('housekeeping', () => {
  it('keeps minIdle spare, within max', async () => {
    const { pool } = server('db', { minIdle: 2, max: 3 });
    await tick();
    for (const [size, available] of [
      [3, 2],
      [3, 1],
    ]) {
      await pool.acquire();
      await tick();
      expect([pool.size, pool.available]).toEqual([size, available]);
    }
  });

  it.each([{ min: 2 }, { minIdle: 2 }])('sheds idle resources down to %o', async (options) => {
    const { pool } = server('db', { ...options, max: 5 });
    (await fill(pool, 5)).forEach((resource) => pool.release(resource));
    await tick(29_999);
    expect(pool.size).toBe(5);
    await tick(60_000);
    expect(pool.stats()).toMatchObject({ size: 2, created: 5 });
  });

  it('retires resources of one age spread out, and none while lent', async () => {
    const { pool } = server('db', { min: 50, max: 50, maxLifetime: '100s' });
    const lent = new Set();
    const retirements = [];
    pool.on('destroy', (resource, reason) => retirements.push([performance.now(), lent.has(resource), reason]));
    const start = performance.now();
    const work = (resource) => sleep(70, lent.add(resource)).then(() => lent.delete(resource));
    times(50, async () => {
      while (performance.now() - start < 101_000) await pool.use(work);
    });
    await tick(102_000);
    expect(retirements.map(([, ...rest]) => rest)).toEqual(times(50, () => [false, 'lifetime']));
    expect(new Set(retirements.map(([at]) => at)).size).toBeGreaterThan(25);
    expect(retirements[0][0] - start).toBeGreaterThanOrEqual(90_000);
  });

  it('does not lend an expired resource that the sweep has yet to see', async () => {
    const { pool } = server('db', { maxLifetime: 1000 });
    await pool.use(() => 1);
    const later = performance.now() + 1000;
    vi.spyOn(performance, 'now').mockReturnValue(later);
    expect((await pool.acquire()).id).toBe(2);
  });

  it('retires a resource after maxUses', async () => {
    const { pool } = server('db', { maxUses: 2, max: 1 });
    expect(await Promise.all(times(5, () => pool.use(({ id }) => id)))).toEqual([1, 1, 2, 2, 3]);
  });

  it('does not grow under slow background checks', async () => {
    const check = vi.fn(() => sleep(900, true));
    const { pool } = server('db', { min: 2, minIdle: 2, keepAliveInterval: 100, check });
    await tick(10_000);
    expect(pool.stats().created).toBe(2);
    expect(check.mock.calls.length).toBeGreaterThan(15);
  });

  it('replaces a resource that fails a background check, and still sheds checked ones', async () => {
    const { pool, destroyed } = server('db', { min: 1, keepAliveInterval: 5000, check: async ({ id }) => id !== 1 });
    await tick(5000);
    expect([destroyed, pool.available]).toEqual([[1], 1]);
    pool.resize({ min: 0 });
    await tick(36_000);
    expect(pool.size).toBe(0);
  });

  it('does not make a caller wait for a background check while there is room', async () => {
    const { pool } = server('db', { min: 1, keepAliveInterval: 100, check: () => sleep(900, true) });
    await tick(150);
    expect((await pool.acquire()).id).toBe(2);
  });
});

describe('leaks', () => {
  it('reports a loan once, and reuses the resource', async () => {
    const { pool } = server();
    const leaks = record(pool, 'leak');
    const held = await pool.acquire();
    await tick(29_999);
    expect(leaks).toEqual([]);
    await tick(100_000);
    expect(leaks).toEqual([['leak', expect.any(LeakError), held]]);
    pool.release(held);
    expect(await pool.acquire()).toBe(held);
  });

  it('does not take many short loans for a long one', async () => {
    const { pool } = server('db', { max: 1, acquisitionTimeout: 0 });
    times(10, () => pool.use(() => sleep(20_000)));
    await tick(200_000);
    expect(pool.stats()).toMatchObject({ leaks: 0, acquired: 10 });
  });

  it.each([
    ['auto', [false, true]],
    [true, [true, true]],
    [false, [false, false]],
  ])('shows the borrower’s stack as leakTrace %s says', async (leakTrace, expected) => {
    const { pool } = server('db', { leakTrace });
    const leaks = record(pool, 'leak');
    const forgetfulCaller = () => void pool.acquire();
    for (let i = 0; i < 2; i++) {
      forgetfulCaller();
      await tick(61_000);
    }
    expect(leaks.map(([, error]) => error.stack.includes('forgetfulCaller'))).toEqual(expected);
  });

  it('warns when nobody listens', async () => {
    const warnings = catchWarnings();
    await server().pool.acquire();
    await tick(30_000);
    expect(warnings).toEqual([expect.stringContaining('on loan for 30 s')]);
  });
});

describe('clear and resize', () => {
  it('replaces the idle now, and the lent and those being created later', async () => {
    let id = 0;
    const { pool, destroyed } = server('db', { min: 2, create: () => sleep(10, { id: ++id }) });
    await tick(10);
    const held = await pool.acquire();
    pool.resize({ min: 3 });
    await pool.clear();
    expect(destroyed).toEqual([1]);
    await tick(20);
    pool.release(held);
    await tick(10);
    expect([destroyed, pool.available]).toEqual([[1, 3, 2], 3]);
  });

  it('grows for waiters at once, and shrinks without interrupting a loan', async () => {
    const { pool, destroyed } = server('db', { max: 1 });
    const loans = fill(pool, 3);
    pool.resize({ max: 3 });
    const [a, b, c] = await loans;
    pool.release(a);
    pool.resize({ max: '1' });
    expect([destroyed, pool.borrowed, pool.opts.max]).toEqual([[1], 2, 1]);
    [b, c].forEach((resource) => pool.release(resource));
    expect([destroyed, pool.available]).toEqual([[1, 2], 1]);
  });
});

describe('drain', () => {
  it('serves the queued and refuses the new, whatever destroy does', async () => {
    const { pool } = server('db', { max: 2, destroy: ({ id }) => (id === 1 ? never() : fail('no')()) });
    const calls = times(5, () => track(pool.use(() => sleep(100))));
    const closes = record(pool, 'close');
    const drains = [track(pool.drain()), track(pool.drain())];
    await expect(pool.acquire()).rejects.toThrow(ClosedError);
    await tick(799);
    expect(pool.state).toBe('draining');
    await tick(1);
    expect([...calls, ...drains].map((call) => call.state)).toEqual(times(7, () => 'resolved'));
    expect([pool.state, closes.length, vi.getTimerCount()]).toEqual(['closed', 1, 0]);
    await pool.drain();
  });

  it('rejects waiters and revokes loans when its timeout passes', async () => {
    const { pool, destroyed } = server('db', { max: 1 });
    const lease = await pool.lease();
    const waiter = track(pool.acquire());
    const drain = track(pool.drain({ timeout: 100 }));
    await tick(100);
    expect([waiter.error.code, lease.signal.reason.code]).toEqual(['ERR_POOL_CLOSED', 'ERR_POOL_REVOKED']);
    expect([drain.state, destroyed, lease.release(), vi.getTimerCount()]).toEqual(['resolved', [1], false, 0]);
  });

  it('can be hurried, which aborts creations and destroys what they deliver later', async () => {
    let signal;
    const create = async (context) => ((signal = context.signal), sleep(1000, { id: 1 }));
    const { pool, destroyed } = server('db', { min: 1, create });
    const calls = [track(pool.ready()), track(pool.drain())];
    await tick(10);
    await pool.drain({ force: true });
    await tick();
    expect([calls[0].error.code, calls[1].state, signal.aborted]).toEqual(['ERR_POOL_CLOSED', 'resolved', true]);
    await tick(1000);
    expect([destroyed, vi.getTimerCount()]).toEqual([[1], 0]);
  });
});
