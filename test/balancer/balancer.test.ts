import { Balancer, Pool, UnavailableError } from 'spillway';
import { describe, expect, it, vi } from 'vitest';
import { fail, fleet, never, record, server, sleep, tick, times, track, useVirtualClock } from '../support/core';

useVirtualClock();

describe('routing', () => {
  it('takes turns within the best tier, whoever reads the status', async () => {
    const { balancer, visits, A } = fleet({ X: 5, A: 0, B: 0, C: 0 });
    let names = '';
    for (let i = 0; i < 6; i++) names += (balancer.status(), A.pool.stats(), await visits(1));
    expect(names).toBe('ABCABC');
  });

  it('stays in a tier that has one member up', async () => {
    const { visits, A } = fleet({ A: 1, B: 1, C: 2 });
    A.mode = 'refusing';
    expect(await visits(6)).toBe('BBBBBB');
  });

  it('passes over a full pool, and then waits for the first release in the tier', async () => {
    const { balancer, A, B, C, up } = fleet({ A: 1, B: 1, C: 2 }, { pool: { max: 1 } });
    B.pool.resize({ max: 2 });
    const held = await Promise.all(times(3, () => balancer.acquire()));
    const waiter = track(balancer.acquire());
    await tick(5000);
    expect([A.pool.borrowed, B.pool.borrowed, C.attempts, waiter.state, up()]).toEqual([1, 2, 0, 'pending', 'ABC']);
    balancer.release(held[2]);
    await tick();
    expect(waiter.value).toBe(held[2]);
  });

  it('spills into the next tier with overflow, and prefers the best again', async () => {
    const { balancer, visits } = fleet({ A: 1, B: 2 }, { overflow: true, pool: { max: 1 } });
    const held = await balancer.acquire();
    expect(await visits(2)).toBe('BB');
    balancer.release(held);
    expect(await visits(2)).toBe('AA');
  });

  it('gives a sibling’s idle resource to a caller whose own pool is slow', async () => {
    const { balancer, visits, B } = fleet({ A: 1, B: 1 });
    await visits(1);
    B.mode = 'silent';
    const call = track(balancer.acquire());
    await tick(100);
    expect(call.value.from).toBe('A');
  });

  it('has a sibling create a resource for a caller whose own pool is slow', async () => {
    const { balancer, A } = fleet({ A: 1, B: 1 }, { pool: { creationTimeout: 0 } });
    A.mode = 'silent';
    const call = track(balancer.acquire());
    await tick(100);
    expect(call.value.from).toBe('B');
  });

  it('shares a pool fairly with its direct callers and another balancer', async () => {
    const { balancer, A } = fleet({ A: 1 }, { pool: { max: 1 } });
    const other = new Balancer().add(A.pool);
    const held = await A.pool.acquire();
    const order = [];
    const all = [balancer, A.pool, other, balancer, A.pool].map((from, i) => from.use(() => order.push(i)));
    A.pool.release(held);
    await Promise.all(all);
    expect(order).toEqual([0, 1, 2, 3, 4]);
  });

  it('follows setPriority, add and remove', async () => {
    const { balancer, visits, A, B } = fleet({ A: 2, B: 1 });
    const events = record(balancer, 'failover', 'failback');
    expect(await visits(1)).toBe('B');
    balancer.setPriority(A.pool, -1);
    expect(await visits(1)).toBe('A');
    expect([balancer.remove(A.pool), balancer.remove(A.pool), await visits(1)]).toEqual([true, false, 'B']);
    expect(events).toEqual([
      ['failback', 1, -1],
      ['failover', -1, 1],
    ]);
    balancer.remove(B.pool);
    await expect(balancer.acquire()).rejects.toThrow('Add one with add(');
  });

  it('bounds its queue and explains its timeouts', async () => {
    const { balancer } = fleet({ A: 1, B: 1 }, { maxWaiting: 1, acquisitionTimeout: 500, pool: { max: 1 } });
    const calls = times(4, () => track(balancer.acquire()));
    await tick(500);
    expect(calls.map(({ error }) => error?.code)).toEqual([
      undefined,
      undefined,
      'ERR_POOL_TIMEOUT',
      'ERR_POOL_QUEUE_FULL',
    ]);
    expect(calls[2].error.message).toContain('A: all 1 are lent, the oldest for 500 ms; B: all 1');
  });

  it('returns a loan to a pool that is down or removed', async () => {
    const { balancer, A, B } = fleet({ A: 1, B: 1 });
    const [a, b] = [await balancer.acquire(), await balancer.acquire()];
    balancer.markDown(A.pool).remove(B.pool);
    expect([a, b, b, {}].map((resource) => balancer.release(resource))).toEqual([true, true, false, false]);
    expect([A.destroyed, B.pool.available]).toEqual([[1], 1]);
  });

  it('releases, lists and destroys primitive resources', async () => {
    const balancer = new Balancer()
      .add(new Pool({ create: () => 0, max: 1 }))
      .add(new Pool({ create: () => 'b', max: 1 }));
    await Promise.all([balancer.acquire(), balancer.acquire()]);
    expect([[...balancer.resources()], balancer.release(0)]).toEqual([[0, 'b'], true]);
    await balancer.destroy('b');
    expect(balancer.status()[1].stats.destroyed).toBe(1);
  });
});

describe('failover', () => {
  it('goes over and back, and tells of it', async () => {
    const { balancer, visits, P } = fleet({ P: 1, A: 2, B: 2 });
    const events = record(balancer, 'down', 'up', 'failover', 'failback');
    P.mode = 'refusing';
    expect(await visits(4)).toBe('ABAB');
    expect(balancer.status()[0]).toMatchObject({ up: false, lastError: { message: 'P refused' } });
    P.mode = 'up';
    await tick(300);
    expect(await visits(2)).toBe('PP');
    expect(events).toEqual([
      ['down', P.pool, expect.any(Error)],
      ['failover', 1, 2],
      ['up', P.pool],
      ['failback', 2, 1],
    ]);
  });

  it('moves waiters on with their place and deadline', async () => {
    const { balancer, A } = fleet({ A: 1, B: 2 }, { pool: { max: 1, acquisitionTimeout: 1, faultTolerance: false } });
    await balancer.acquire();
    const calls = [{}, { timeout: 300 }, { priority: -1 }].map((options) => track(balancer.acquire(options)));
    await tick(200);
    balancer.markDown(A.pool);
    await tick(100);
    expect(calls.map((call) => call.state)).toEqual(['pending', 'rejected', 'resolved']);
  });

  it('names every cause when all are down, and does not cycle', async () => {
    const { balancer, A, B } = fleet({ A: 1, B: 2 });
    A.mode = B.mode = 'refusing';
    const error = await balancer.acquire().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(Balancer.UnavailableError);
    expect(error.message).toBe('All servers are down. A: A refused; B: B refused');
    await expect(balancer.acquire()).rejects.toThrow(UnavailableError);
    expect([error.errors.length, A.attempts, B.attempts]).toEqual([2, 1, 1]);
  });

  it('waits for a recovery with whenDown: wait', async () => {
    const { balancer, A } = fleet({ A: 1 }, { whenDown: 'wait' });
    A.mode = 'refusing';
    const calls = [track(balancer.acquire({ timeout: 100 })), track(balancer.acquire())];
    await tick(3000);
    A.mode = 'up';
    await tick(1000);
    expect([calls[0].error.cause.code, calls[1].state]).toEqual(['ERR_POOL_UNAVAILABLE', 'resolved']);
  });

  it('stays put with failback: false, until that tier is down', async () => {
    const { balancer, visits, up, A, B } = fleet({ B: 2, A: 1 }, { failback: false });
    expect(await visits(1)).toBe('A');
    balancer.markDown(A.pool);
    await tick(1000);
    expect([up(), await visits(1)]).toEqual(['BA', 'B']);
    balancer.markDown(B.pool);
    expect(await visits(1)).toBe('A');
  });

  it('keeps a member up, and its resources in use, on a creation error that isDown passes over', async () => {
    const { balancer, up, A } = fleet({ A: 1, B: 2 }, { isDown: () => false });
    const held = await balancer.acquire();
    A.mode = 'refusing';
    const calls = times(2, () => track(balancer.acquire()));
    await tick(500);
    balancer.release(held);
    A.mode = 'up';
    await tick(1000);
    expect([up(), calls[0].value, calls[1].value.from]).toEqual(['AB', held, 'A']);
  });

  it('leaves a pool that was drained behind its back', async () => {
    const { visits, up, A } = fleet({ A: 1, B: 2 });
    await A.pool.drain();
    await tick(5000);
    expect([await visits(1), up()]).toEqual(['B', 'B']);
  });

  it('revokes loans after revokeAfter, unless the member is back', async () => {
    const { balancer, A } = fleet({ A: 1 }, { revokeAfter: '5s' });
    const call = track(balancer.use(never));
    await tick();
    balancer.markDown(A.pool);
    await tick(6000);
    A.mode = 'refusing';
    balancer.markDown(A.pool);
    await tick(4999);
    expect(call.state).toBe('pending');
    await tick(1);
    expect(call.error.code).toBe('ERR_POOL_REVOKED');
  });
});

describe('health', () => {
  it.each([true, false])('lets each member rejoin, however long it was away (checked: %s)', async (checked) => {
    const { visits, up, A, B } = fleet({ A: 1, B: 1 }, { checked });
    for (const member of [A, B]) {
      member.mode = 'refusing';
      await member.pool.clear();
      await visits(2);
      await tick(600_000);
      expect(up()).toBe(member === A ? 'B' : 'A');
      expect(member.attempts).toBeLessThan(900);
      member.mode = 'up';
      await tick(2000);
      expect(up()).toBe('AB');
    }
  });

  it('needs fall failures in a row, and destroys the idle then', async () => {
    const { visits, up, A } = fleet({ A: 1, B: 2 }, { checked: true, fall: 3 });
    await visits(1);
    await tick(500);
    for (const mode of ['refusing', 'refusing', 'up', 'refusing', 'refusing']) {
      A.mode = mode;
      await tick(1000);
    }
    expect(up()).toBe('AB');
    await tick(1000);
    expect([up(), A.destroyed]).toEqual(['B', [1]]);
  });

  it('needs one passed probe while no member is up', async () => {
    const check = vi.fn((pool) => pool.name === 'B');
    const { balancer, up, A, B } = fleet({ A: 1, B: 2 }, { check, rise: 5 });
    balancer.markDown(A.pool).markDown(B.pool);
    await tick(100);
    expect([up(), check.mock.calls.filter(([pool]) => pool === B.pool).length]).toEqual(['B', 1]);
  });

  it('keeps a member down while its probes alternate', async () => {
    let probes = 0;
    const { balancer, A } = fleet({ A: 1, B: 2 }, { check: (pool) => pool.name === 'B' || probes++ % 2 === 0 });
    const ups = record(balancer, 'up');
    balancer.markDown(A.pool);
    await tick(60_000);
    expect([ups, probes > 50]).toEqual([[], true]);
  });

  it('does not take a check that began before a fall for a passed probe', async () => {
    const check = vi.fn(() => false).mockImplementationOnce(() => sleep(500, true));
    const { balancer, A } = fleet({ A: 1 }, { check });
    const ups = record(balancer, 'up');
    await tick(100);
    balancer.markDown(A.pool);
    await tick(5000);
    expect(ups).toEqual([]);
  });

  it('needs a creation as well as a check after a failed creation', async () => {
    const { visits, up, A } = fleet({ A: 1, B: 2 }, { check: (_pool, done) => done() });
    A.mode = 'refusing';
    await visits(1);
    await tick(10_000);
    expect(up()).toBe('B');
  });

  it('probes a pool that is full of stuck loans, and lends no more than max', async () => {
    const { balancer, up, A } = fleet({ A: 1, B: 2 }, { pool: { max: 1 } });
    await balancer.acquire();
    balancer.markDown(A.pool);
    await tick(1000);
    expect([up(), A.destroyed, A.pool.size]).toEqual(['AB', [2, 3], 1]);
  });

  it('runs one check at a time, each within its timeout', async () => {
    const check = vi.fn(never);
    const { up } = fleet({ A: 1 }, { check, checkInterval: 10, checkTimeout: 1000 });
    await tick(2005);
    expect([up(), check.mock.calls.length]).toEqual(['', 2]);
  });

  it.each([true, false])('is not kept from serving again by a creation that hangs (checked: %s)', async (checked) => {
    const { balancer, visits, A } = fleet({ A: 1, B: 2 }, { checked, pool: { creationTimeout: 0 } });
    A.mode = 'silent';
    track(balancer.acquire());
    await tick();
    balancer.markDown(A.pool);
    A.mode = 'up';
    await tick(2000);
    expect(await visits(1)).toBe('A');
  });

  it('waits on a timer between probes that block for longer than the interval', async () => {
    const clock = vi.spyOn(performance, 'now');
    const check = vi.fn(() => check.mock.calls.length > 1000 || !clock.mockReturnValue(performance.now() + 2000));
    const { balancer, A } = fleet({ A: 1 }, { check });
    balancer.markDown(A.pool);
    await tick(150);
    expect(check.mock.calls.length).toBeLessThan(150);
  });

  it('does not hold a creation from before a recovery against the member', async () => {
    const { balancer, up, A } = fleet({ A: 1, B: 2 }, { checked: true });
    A.mode = 'silent';
    track(balancer.acquire());
    balancer.markDown(A.pool);
    await tick(10);
    A.mode = 'up';
    const downs = record(balancer, 'down');
    await tick(5000);
    expect([up(), downs]).toEqual(['AB', []]);
  });
});

describe('use with and without retry', () => {
  const isDown = (error) => error.message === 'connection lost';

  it.each([
    [undefined, 'A'],
    [{ retry: 1 }, 'AB'],
    [{ retry: 2 }, 'ABC'],
  ])('with %o, runs a task that loses its connection on %s', async (options, expected) => {
    const { balancer } = fleet({ A: 1, B: 2, C: 3, D: 4 }, { isDown });
    let writes = '';
    const task = ({ from }) => fail('connection lost')((writes += from));
    await expect(balancer.use(task, options)).rejects.toThrow('connection lost');
    expect(writes).toBe(expected);
  });

  it('does not repeat a task that failed by itself', async () => {
    const { balancer, up } = fleet({ A: 1, B: 2 }, { isDown });
    const task = vi.fn(fail('syntax'));
    await expect(balancer.use(task, { retry: 3 })).rejects.toThrow('syntax');
    expect([task.mock.calls.length, up()]).toEqual([1, 'AB']);
  });

  it('does not start a task on a member that fell while the loan was on its way', async () => {
    const { balancer, A } = fleet({ A: 1, B: 2 }, { pool: { max: 1 } });
    const held = await balancer.acquire();
    const call = balancer.use(({ from }) => from);
    balancer.release(held);
    balancer.markDown(A.pool);
    expect(await call).toBe('B');
  });

  it('repeats a task whose resource died', async () => {
    const { balancer } = fleet({ A: 1 });
    const task = (resource) => (resource.id === 1 ? fail('gone')(resource.emit('close')) : resource.id);
    expect(await balancer.use(task, { retry: 1 })).toBe(2);
  });

  it('abandons only a repeatable task when its member goes down, and ignores its late outcome', async () => {
    const { balancer, A } = fleet({ A: 1, B: 2 });
    const task = ({ from }) => sleep(from === 'A' ? 100 : 200, from);
    const calls = [track(balancer.use(task, { retry: 1 })), track(balancer.use(task))];
    await tick();
    balancer.markDown(A.pool);
    await tick(200);
    expect(calls.map((call) => call.value)).toEqual(['B', 'A']);
  });
});

describe('shutdown', () => {
  it('serves the queued, drains every member and leaves no timer', async () => {
    const { balancer, A, B } = fleet({ A: 1, B: 2 }, { checked: true, revokeAfter: 9000, pool: { max: 1 } });
    B.mode = 'silent';
    balancer.markDown(B.pool);
    const calls = [...times(3, () => track(balancer.use(() => sleep(100)))), track(balancer.shutdown())];
    await expect(balancer.acquire()).rejects.toMatchObject({ code: 'ERR_POOL_CLOSED' });
    expect(() => balancer.add(server().pool)).toThrow('draining');
    await tick(300);
    expect(calls.map((call) => call.state)).toEqual(times(4, () => 'resolved'));
    expect([A.pool.state, B.pool.state, vi.getTimerCount()]).toEqual(['closed', 'closed', 0]);
  });

  it('cuts everything short at its timeout', async () => {
    const { balancer } = fleet({ A: 1 }, { pool: { max: 1 } });
    const calls = [track(balancer.use(never)), track(balancer.acquire()), track(balancer.shutdown({ timeout: 80 }))];
    await tick(80);
    expect(calls.map((call) => call.error?.code ?? call.state)).toEqual([
      'ERR_POOL_REVOKED',
      'ERR_POOL_CLOSED',
      'resolved',
    ]);
  });
});
