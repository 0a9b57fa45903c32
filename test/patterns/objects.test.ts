import { ObjectPool } from 'spillway/patterns';
import { expect, it, vi } from 'vitest';
import { fail, runScript } from '../support/core';

const create = () => ({});
const counts = ({ size, available, borrowed }) => [size, available, borrowed];

it('reuses objects, runs its hooks, and bounds its free list', () => {
  const [onReserve, onRelease] = [vi.fn(), vi.fn()];
  const pool = new ObjectPool({ create, initialSize: 2, maxSize: 3, onReserve, onRelease });
  const objects = pool.reserveN(5);
  expect(counts(pool)).toEqual([5, 0, 5]);
  expect([pool.releaseN(objects), counts(pool)]).toEqual([5, [3, 3, 0]]);
  expect(pool.reserve()).toBe(objects[2]);
  expect([onReserve.mock.calls.length, onRelease.mock.calls.length]).toEqual([6, 5]);
});

it('lends no object twice, whatever is released', () => {
  const [pool, other] = [new ObjectPool({ create: () => Object.freeze({}) }), new ObjectPool({ create })];
  const object = pool.reserve();
  const released = [object, object, {}, other.reserve(), null, 1].map((each) => pool.release(each));
  expect(released).toEqual([true, false, false, false, false, false]);
  expect([new Set(pool.reserveN(2)).size, Reflect.ownKeys(object)]).toEqual([2, []]);
});

it('disowns what is reserved on reset', () => {
  const pool = new ObjectPool({ create, initialSize: 1 });
  const object = pool.reserve();
  pool.reset();
  expect([pool.release(object), counts(pool)]).toEqual([false, [1, 1, 0]]);
});

it('keeps its counts when a hook throws', () => {
  const onReserve = vi.fn().mockReturnValueOnce().mockImplementationOnce(fail('no'));
  const pool = new ObjectPool({ create, onReserve });
  expect(() => pool.reserveN(3)).toThrow('no');
  expect(counts(pool)).toEqual([1, 1, 0]);
});

it('lists what is outstanding with debug', () => {
  const pool = new ObjectPool({ create, debug: true });
  const forgetfulCaller = () => pool.reserve();
  const object = forgetfulCaller();
  pool.release(pool.reserve());
  expect(pool.outstanding()).toEqual([{ object, stack: expect.stringContaining('forgetfulCaller') }]);
  expect(() => new ObjectPool({ create }).outstanding()).toThrow('debug: true');
});

it('refuses bad input', () => {
  const only = {};
  for (const bad of [() => 1, () => only, async () => ({})]) {
    expect(() => new ObjectPool({ create: bad, initialSize: 2 })).toThrow('a new object each time');
  }
  expect(() => new ObjectPool({ create, initialSize: 2, maxSize: 1 })).toThrow('is above');
  expect(() => new ObjectPool({ create }).reserveN(-1)).toThrow('whole number');
});

it.each([false, true])('lets an object that is never released be collected (debug: %s)', async (debug) => {
  const source = `import { ObjectPool } from 'spillway/patterns';
    const pool = new ObjectPool({ create: () => ({}), initialSize: 2, debug: ${debug} });
    const reference = new WeakRef(pool.reserve());
    setTimeout(() => console.log(gc() ?? reference.deref(), pool.borrowed));`;
  expect((await runScript(source, { flags: ['--expose-gc'] })).stdout).toBe('undefined 1\n');
});

it('does not keep an object whose onRelease resets the pool', () => {
  const pool = new ObjectPool({ create: () => ({}), onRelease: () => pool.reset() });
  expect([pool.release(pool.reserve()), pool.size]).toEqual([true, 0]);
});
