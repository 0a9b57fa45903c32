import fc from 'fast-check';

const pick = fc.constantFrom;
const index = fc.nat(20);

/** How a hook behaves on its successive calls. */
const script = fc.array(pick('ok', 'ok', 'ok', 'async', 'slow', 'throw', 'reject', 'late', 'twice', 'hang'), {
  minLength: 1,
  maxLength: 5,
});

const pool = fc.record({
  priority: pick(1, 1, 2, 3),
  /** Listeners take a pool off its fast path, so both kinds are run. */
  listeners: pick('none', 'none', 'quiet', 'meddling', 'meddling'),
  meddlingHooks: pick(false, false, true),
  callbacks: fc.boolean(),
  hooks: fc.record({
    create: script,
    destroy: script,
    check: fc.option(script, { freq: 2 }),
    reset: fc.option(script, { freq: 2 }),
  }),
  options: fc.record({
    min: pick(0, 0, 1),
    max: pick(1, 2, 3),
    minIdle: pick(0, 0, 1),
    maxCreating: pick(undefined, 1),
    maxWaiting: pick(Infinity, Infinity, 0, 2),
    maxUses: pick(0, 0, 2),
    maxLifetime: pick(0, 0, 3000),
    idleTimeout: pick(30_000, 1500),
    keepAliveInterval: pick(0, 0, 1200),
    checkAfterIdle: pick(0, 0, 200),
    faultTolerance: pick(true, true, false),
    order: pick('lifo', 'fifo'),
  }),
});

const balancer = fc.record({
  checked: fc.boolean(),
  options: fc.record({
    whenDown: pick('fail', 'wait'),
    overflow: pick(false, false, true),
    failback: pick(true, true, false),
    revokeAfter: pick(0, 700),
    maxWaiting: pick(Infinity, Infinity, 1),
    fall: pick(1, 2),
    rise: pick(1, 2),
  }),
  downOn: pick('create', 'create', 'both', 'neither'),
});

export const step = (weight, op, fields = {}) => ({
  weight,
  // A step with `pause: false` runs in the same tick as the next.
  arbitrary: fc.record({ op: fc.constant(op), at: index, pause: pick(true, true, false), ...fields }),
});

const actions = [
  step(16, 'borrow', {
    how: pick('acquire', 'callback', 'lease', 'use', 'use', 'retry', 'try'),
    direct: pick(false, false, false, true),
    priority: pick(undefined, undefined, -1, 1),
    timeout: pick(undefined, undefined, 50, 1500),
    abortable: fc.boolean(),
    task: pick('ok', 'slow', 'throw', 'broken', 'hang'),
  }),
  step(9, 'release', { twice: fc.boolean() }),
  step(2, 'abort'),
  step(2, 'destroy'),
  step(2, 'kill'),
  step(3, 'server', { mode: pick('up', 'up', 'crashed', 'frozen') }),
  step(1, 'resize', { min: pick(0, 1), max: pick(1, 2, 4) }),
  step(1, 'clear'),
  step(1, 'markDown'),
  step(1, 'toggleMember'),
  step(1, 'setPriority', { priority: pick(0, 1, 2) }),
];
const drain = { whole: fc.boolean(), options: pick({}, { force: true }, { timeout: 400 }) };
const steps = fc.oneof(...actions, step(9, 'wait', { ms: pick(1, 30, 120, 600, 2500) }));

/** One run: the pools, perhaps a balancer over them, what happens, and when a drain interrupts it. */
export const schedules = fc.record({
  jitter: fc.integer({ min: 1, max: 2 ** 30 }),
  pools: fc.array(pool, { minLength: 1, maxLength: 3 }),
  balancer: fc.option(balancer, { freq: 3 }),
  steps: fc.array(steps, { maxLength: 60, size: 'max' }),
  /** What meddling listeners and hooks do, in turn, from inside the library's calls. `null` does nothing. */
  meddles: fc.array(fc.option(fc.oneof(...actions, step(1, 'interrupt', drain)), { freq: 3 }), {
    maxLength: 30,
    size: 'max',
  }),
  drain: fc.option(fc.record({ before: fc.nat(60), ...drain }), { freq: 2 }),
});
