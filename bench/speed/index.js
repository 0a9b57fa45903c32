import { writeFileSync } from 'node:fs';
import { interleaved, isolated, judged, machine, printTable } from '../support/harness.js';
import { drawChart } from './chart.js';
import { peers, subjects, workloads } from './subjects.js';

const ROUNDS = 5;
const USE_TARGET = 1.5;
const names = Object.keys(subjects);
const measure = new URL('measure.js', import.meta.url);

const results = {};
for (const workload of Object.keys(workloads)) {
  console.error(`Measuring ${workload}…`);
  results[workload] = interleaved(names, ROUNDS, (name) => isolated(measure, name, workload));
}

const columns = Object.entries(results);
printTable(`Millions of loans per second, median of ${ROUNDS} rounds`, [
  ['', ...Object.keys(results)],
  ...names.map((name) => [name, ...columns.map(([, rates]) => (rates[name] / 1e6).toFixed(2))]),
]);
printTable('Ratios of acquire and release', [
  ['workload', 'fastest peer', 'Pool / peer', 'Balancer / peer', 'Pool / floor', 'Balancer / floor'],
  ...columns.map(([workload, rates]) => {
    const [peer] = Object.keys(peers).sort((a, b) => rates[b] - rates[a]);
    const ours = [rates.Pool, rates.Balancer];
    const overPeer = ours.map((rate) => rate / rates[peer]);
    return [
      workload,
      peer,
      ...overPeer.map((ratio, index) => judged(`${ratio.toFixed(1)}×`, ratio >= workloads[workload].targets[index])),
      ...ours.map((rate) => `${Math.round((100 * rate) / rates.floor)}%`),
    ];
  }),
]);
printTable('Ratios of use', [
  ['workload', 'fastest peer', 'Pool / peer', 'Balancer / peer'],
  ...columns.map(([workload, rates]) => {
    const [peer] = Object.keys(peers).sort((a, b) => rates[`${b}.use`] - rates[`${a}.use`]);
    const overPeer = [rates['Pool.use'], rates['Balancer.use']].map((rate) => rate / rates[`${peer}.use`]);
    return [workload, peer, ...overPeer.map((ratio) => judged(`${ratio.toFixed(1)}×`, ratio >= USE_TARGET))];
  }),
]);
writeFileSync(new URL('../../docs/speed.svg', import.meta.url), drawChart(results, machine));
