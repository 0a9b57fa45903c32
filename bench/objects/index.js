import { interleaved, isolated, printTable } from '../support/harness.js';

const measure = new URL('measure.js', import.meta.url);
const names = ['ObjectPool', 'deepool', 'bare array'];

printTable('Millions of synchronous reserve-and-release cycles per second, median of 5 rounds', [
  ['objects held at once', ...names, 'ObjectPool / deepool'],
  ...[1, 100].map((held) => {
    const rates = interleaved(names, 5, (name) => isolated(measure, name, held));
    return [
      held,
      ...names.map((name) => Math.round(rates[name] / 1e6)),
      `${(rates.ObjectPool / rates.deepool).toFixed(2)}×`,
    ];
  }),
]);
