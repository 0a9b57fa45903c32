import { interleaved, isolated, judged, printTable } from '../support/harness.js';

const measure = new URL('measure.js', import.meta.url);

printTable('Nanoseconds per operation as one thing grows tenfold, median of 5 rounds', [
  ['what grows', 'small', 'large', 'ratio'],
  ...Object.entries({ waiters: 10_000, resources: 1000, pools: 10 }).map(([name, size]) => {
    const [small, large] = Object.values(interleaved([size, size * 10], 5, (each) => isolated(measure, name, each)));
    const label = `${name}, ${size.toLocaleString('en')} to ${(size * 10).toLocaleString('en')}`;
    return [label, Math.round(small), Math.round(large), judged(`${(large / small).toFixed(2)}×`, large / small <= 2)];
  }),
]);

const bytes = (name) => {
  const size = Math.round(isolated(measure, name));
  return judged(`${size} bytes`, size <= 500);
};
const { before, after, failovers } = isolated(measure, 'heap');
printTable('Memory', [
  ['what', 'heap'],
  ['a waiter, with its promise', bytes('plainWaiter')],
  ['a waiter with a priority, a timeout and a shared signal', bytes('waiterWithTerms')],
  [
    `after / before ten million loans, ${failovers} failovers in all`,
    judged(`${(after / before).toFixed(2)}×`, after / before < 1.1),
  ],
]);
