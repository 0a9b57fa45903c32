import { Pool, TimeoutError } from 'spillway';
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

describe('create', () => {
  it.each([
    ['a value', (port) => ({ port })],
    ['a promise', async (port) => ({ port })],
    ['a callback, whatever it returns', (port, done) => setTimeout(done, 1, null, { port })],
    ['a lone value', (port, done) => done({ port })],
    ['a callback in the last declared place', (port, _unused, done) => done(null, { port })],
    ['a callback from an async function', async (port, done) => void setTimeout(done, 1, null, { port })],
    ['a promise, after reading the signal', async (port, { signal }) => signal.aborted || { port }],
  ])('may answer with %s', async (_, create) => {
    const call = track(new Pool({ create, min: 0 }, 5432).acquire());
    await tick(1);
    expect(call.value).toEqual({ port: 5432 });
  });

  it.each([new Error('no'), 'no', { message: 'no' }])('takes a lone %o for an error', async (error) => {
    const { pool } = server('db', { create: (done) => done(error), faultTolerance: false });
    await expect(pool.acquire()).rejects.toThrow('no');
  });

  it.each([0, '', false])('may give %o', async (value) => {
    const pool = new Pool({ create: () => value, min: 0 });
    expect(await pool.acquire()).toBe(value);
    expect(pool.release(value)).toBe(true);
  });

  it.each([undefined, null])('may not give %o', async (value) => {
    const { pool } = server('db', { create: () => value, faultTolerance: false });
    await expect(pool.acquire()).rejects.toThrow(`create gave ${value}`);
  });

  it('may not give a resource that the pool holds', async () => {
    const only = { id: 1 };
    const { pool, destroyed } = server('db', { create: () => only, faultTolerance: false });
    await pool.acquire();
    await expect(pool.acquire()).rejects.toMatchObject({ code: 'ERR_POOL_INVALID_RESOURCE' });
    expect([pool.borrowed, destroyed]).toEqual([1, []]);
  });

  it('has its signal aborted at the timeout, and its late resource destroyed', async () => {
    let signal;
    const create = (done) => ((signal = done.signal), setTimeout(done, 3000, null, { id: 7 }));
    const { pool, destroyed } = server('db', { create, faultTolerance: false });
    const call = track(pool.acquire());
    await tick(2000);
    expect([call.error.phase, signal.reason, pool.size]).toEqual(['create', call.error, 0]);
    await tick(1000);
    expect([destroyed, pool.size]).toEqual([[7], 0]);
  });

  it('is heard out when the event loop was blocked over its deadline', async () => {
    let answer;
    const { pool } = server('db', {
      create: () => new Promise((resolve) => (answer = resolve)),
      faultTolerance: false,
    });
    const call = track(pool.acquire());
    await tick(1999);
    vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 3000);
    await tick(1);
    answer({});
    await tick();
    expect(call.state).toBe('resolved');
  });

  it('has a second answer destroyed', async () => {
    const { pool, destroyed } = server('db', { create: (done) => [1, 2].forEach((id) => done(null, { id })) });
    expect((await pool.acquire()).id).toBe(1);
    expect(destroyed).toEqual([2]);
  });

  it.each([new Error('x'), new TypeError('x'), 'x', undefined])('backs off from %o with 500 waiting', async (error) => {
    const create = vi.fn(() => Promise.reject(error));
    const { pool } = server('db', { create });
    const calls = times(500, () => track(pool.use(() => 1)));
    await tick(5000);
    expect(create.mock.calls.length).toBeGreaterThan(15);
    expect(create.mock.calls.length).toBeLessThan(25);
    create.mockImplementation(async () => ({}));
    await tick(1000);
    expect(calls.every((call) => call.value === 1)).toBe(true);
  });

  it('stops retrying when nobody needs a resource', async () => {
    const db = server();
    db.mode = 'refusing';
    track(db.pool.acquire({ timeout: 100 }));
    await tick(2000);
    expect(vi.getTimerCount()).toBe(0);
  });

  it('is blamed for the timeout when it fails', async () => {
    const { pool } = server('db', { create: fail('wrong password'), min: 1 });
    const calls = [track(pool.acquire()), track(pool.ready())];
    await tick(10_000);
    for (const { error } of calls) {
      expect(error.message).toContain('cannot create a resource: wrong password');
      expect(error.cause.message).toBe('wrong password');
    }
  });

  it('runs at most maxCreating at a time', async () => {
    const { pool } = server('db', { create: () => sleep(10, {}), maxCreating: 2 });
    times(5, () => pool.acquire());
    await tick(10);
    expect(pool.stats()).toMatchObject({ creating: 2, lent: 2, waiting: 3 });
  });

  it.each(['create', 'acquire'])('does not spin when a listener for %s destroys every resource', async (event) => {
    const db = server();
    db.pool.on(event, (resource) => db.attempts < 1000 && db.pool.destroy(resource));
    const call = track(db.pool.use(() => 1, { timeout: 20 }));
    await tick(20);
    expect([call.state, db.attempts < 20]).toEqual(['rejected', true]);
  });

  it('is not hammered when new resources die at once', async () => {
    const db = server('db', { min: 1 });
    db.pool.on('create', (resource) => queueMicrotask(() => resource.emit('close')));
    await tick(5000);
    expect(db.attempts).toBeGreaterThan(4);
    expect(db.attempts).toBeLessThan(15);
  });
});

describe('check', () => {
  it.each([
    [() => true, 1],
    [() => {}, 1],
    [(_, done) => done(), 1],
    [(_, done) => done(null), 1],
    [() => false, 2],
    [async () => 0, 2],
    [() => null, 2],
    [(_, done) => done(false), 2],
    [(_, done) => done(new Error('no')), 2],
    [fail('no'), 2],
  ])('%s leads to resource %i', async (check, id) => {
    const { pool } = server('db', { check });
    pool.release(await pool.acquire());
    expect((await pool.acquire()).id).toBe(id);
  });

  it('skips a new resource, but not a direct hand-off', async () => {
    const check = vi.fn(() => true);
    const { pool } = server('db', { check, max: 1 });
    const held = await pool.acquire();
    expect(check).not.toHaveBeenCalled();
    const next = pool.acquire();
    pool.release(held);
    await next;
    expect(check).toHaveBeenCalledOnce();
  });

  it('costs a passed-over waiter neither its place nor its deadline', async () => {
    let made = 0;
    const { pool } = server('db', { max: 1, check: () => sleep(400, false), create: () => (made++ ? never() : {}) });
    const held = await pool.acquire();
    const first = track(pool.acquire({ timeout: 1000 }));
    pool.release(held);
    await tick(1000);
    expect(first.error).toBeInstanceOf(TimeoutError);

    const other = server('db', { max: 1, check: () => sleep(400, false) }).pool;
    const resource = await other.acquire();
    const calls = times(2, () => track(other.acquire()));
    other.release(resource);
    await tick(400);
    expect(calls.map((call) => call.value?.id)).toEqual([2, undefined]);
  });

  it('never lends a resource that passed after the timeout', async () => {
    const { pool, destroyed } = server('db', { min: 1, max: 1, check: () => sleep(1500, true) });
    await pool.ready();
    const call = track(pool.acquire());
    await tick(2000);
    expect([call.value.id, destroyed, pool.size]).toEqual([2, [1], 1]);
  });

  it('never lends a resource that died or expired during its check', async () => {
    const { pool, made } = server('db', { min: 1, max: 1, check: () => sleep(900, true), maxLifetime: 1000 });
    await pool.ready();
    const first = track(pool.use((resource) => resource.id));
    made[0].emit('end');
    await tick(500);
    const second = track(pool.use((resource) => resource.id));
    await tick(900);
    expect([first.value, second.value]).toEqual([2, 3]);
  });

  it('does not make a caller sit through one hanging check after another', async () => {
    const { pool } = server('db', { min: 10, check: never });
    await pool.ready();
    const call = track(pool.acquire());
    await tick(1000);
    expect(call.value.id).toBe(11);
  });

  it('goes by the callback when a hook also returns a thenable that is no promise', async () => {
    const { pool } = server('db', {
      min: 1,
      check: (_, done) => (queueMicrotask(done), { then: fail('not a promise') }),
    });
    await pool.ready();
    expect((await pool.acquire()).id).toBe(1);
  });

  it('is skipped within checkAfterIdle', async () => {
    const check = vi.fn();
    const { pool } = server('db', { check, checkAfterIdle: 100 });
    for (const [pause, calls] of [
      [0, 0],
      [99, 0],
      [100, 1],
    ]) {
      await tick(pause);
      await pool.use(() => 1);
      expect(check).toHaveBeenCalledTimes(calls);
    }
  });
});

describe('reset and destroy', () => {
  it.each([
    ['rejects', () => Promise.reject(new Error('no'))],
    ['throws', fail('no')],
    ['hangs', never],
  ])('gives the next caller a clean resource when reset %s', async (_, reset) => {
    const { pool } = server('db', { reset, max: 1 });
    const events = record(pool, 'destroy');
    const held = await pool.acquire();
    const next = track(pool.acquire());
    pool.release(held);
    await tick(1000);
    expect([next.value.id, events]).toEqual([2, [['destroy', held, 'reset']]]);
  });

  it('holds a slot while destroy runs, until its timeout', async () => {
    const { pool } = server('db', { destroy: never, max: 1 });
    const failures = record(pool, 'fail');
    pool.destroy(await pool.acquire());
    const next = track(pool.acquire());
    await tick(499);
    expect([next.state, pool.size]).toEqual(['pending', 0]);
    await tick(1);
    expect([next.state, failures[0][1].phase]).toEqual(['resolved', 'destroy']);
  });

  it('removes a resource once, however often it emits error', async () => {
    const destroy = vi.fn(() => sleep(10));
    const { pool } = server('db', { destroy });
    const resource = await pool.use((lent) => lent);
    for (const pause of [5, 10, 0]) {
      resource.emit('error', new Error('reset'));
      await tick(pause);
    }
    expect([destroy.mock.calls.length, pool.size, resource.listenerCount('close')]).toEqual([1, 0, 0]);
  });

  it('survives a resource whose listeners cannot be removed', async () => {
    const warnings = catchWarnings();
    const pool = new Pool({ create: () => ({ on() {}, removeListener: fail('gone') }), min: 0 });
    await pool.destroy(await pool.acquire());
    expect(warnings).toEqual([expect.stringContaining('gone')]);
  });

  it('watches an EventTarget for the events that it is given', async () => {
    const pool = new Pool({ create: () => new EventTarget(), events: ['gone'], min: 0 });
    const resource = await pool.acquire();
    resource.dispatchEvent(new Event('close'));
    expect(pool.has(resource)).toBe(true);
    resource.dispatchEvent(new Event('gone'));
    expect([pool.has(resource), pool.release(resource)]).toEqual([false, false]);
  });
});

describe('every mix of hook behaviours', () => {
  const behaviours = { succeed: (value) => value, fail: fail('no'), slow: (value) => sleep(300, value), hang: never };
  const names = Object.keys(behaviours);
  const mixes = names.flatMap((a) => names.flatMap((b) => names.flatMap((c) => names.map((d) => [a, b, c, d]))));

  it.each(mixes)('create: %s, check: %s, reset: %s, destroy: %s', async (create, check, reset, destroy) => {
    const works = (name) => name === 'succeed' || name === 'slow';
    const destroyed = [];
    let made = 0;
    const pool = new Pool({
      min: 0,
      max: 2,
      create: () => behaviours[create](works(create) ? ++made : 0),
      check: () => behaviours[check](true),
      reset: () => behaviours[reset](),
      destroy: (id) => behaviours[destroy](destroyed.push(id)),
    });
    const calls = times(6, () => track(pool.use((id) => sleep(10, id))));
    await tick(10_000);
    expect(calls.map((call) => call.error?.phase ?? call.state)).toEqual(
      times(6, () => (works(create) ? 'resolved' : 'acquire')),
    );
    const distinct = new Set(calls.map((call) => call.value)).size;
    if (works(create)) expect(distinct).toBe(works(check) && works(reset) ? 2 : 6);

    const drain = track(pool.drain());
    await tick(3000);
    expect([drain.state, vi.getTimerCount()]).toEqual(['resolved', 0]);
    expect(destroyed.sort((a, b) => a - b)).toEqual(times(made, (index) => index + 1));
  });
});
