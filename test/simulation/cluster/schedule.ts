import fc from 'fast-check';

const host = fc.nat(3);
const step = (name, fields = {}) => fc.record({ do: fc.constant(name), ...fields });
const weigh = (weight, arbitrary) => ({ weight, arbitrary });

const steps = fc.oneof(
  weigh(8, step('wait', { ms: fc.constantFrom(1, 3, 5, 7, 10, 60, 250, 900) })),
  weigh(
    8,
    step('call', {
      kind: fc.constantFrom('write', 'read', 'borrow', 'session', 'transaction'),
      count: fc.integer({ min: 1, max: 3 }),
    }),
  ),
  weigh(2, step('crash', { host })),
  weigh(2, step('freeze', { host })),
  weigh(2, step('restore', { host, thaw: fc.boolean() })),
  weigh(1, step('reset', { host })),
  weigh(
    1,
    step('slow', {
      host,
      roundTrip: fc.constantFrom(2, 40, 500),
      loginTime: fc.constantFrom(4, 900),
      queryTime: fc.constantFrom(0, 100),
    }),
  ),
  weigh(1, step('refuse', { host, refusal: fc.constantFrom('lost', 'denied', 'full') })),
  weigh(1, step('pause', { host })),
  weigh(2, step('promote', { host, others: fc.constantFrom('follow', 'stay') })),
  weigh(1, step('demote')),
  weigh(2, step('cutCommit', { when: fc.constantFrom('before', 'after'), crash: fc.boolean() })),
  weigh(1, step('rebuild', { host })),
  weigh(1, step('list', { host })),
);

/** A cluster's options, and what befalls it. The fourth host is not listed at first. */
export const clusterSchedules = fc.record({
  seed: fc.integer({ min: 1, max: 2 ** 30 }),
  warm: fc.boolean(),
  options: fc.record({
    maxLag: fc.constantFrom(0, 0, 300),
    readYourWrites: fc.constantFrom(false, false, true),
    repeatReads: fc.constantFrom(true, true, true, false),
  }),
  steps: fc.array(steps, { minLength: 6, maxLength: 24, size: 'max' }),
});
