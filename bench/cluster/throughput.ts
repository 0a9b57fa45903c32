import type { Server } from '../../harness/fleet';
import type { Side } from '../support/clients';
import { median } from '../support/harness.js';
import { startRemote, type Remote } from '../support/remote';
import type { Job } from './worker';

/** Short, so that the rounds that are compared see the machine in the same state. */
const ROUND = 100;
/** Each has new processes, since two that run the same code can differ by a fifth for as long as they live. */
const BATCHES = 5;

/** A client in a new process, straight to the servers with no proxy between. */
export async function openClient(name: string, servers: Server[], sides: Side[]): Promise<Remote> {
  const remote = startRemote(new URL('worker.ts', import.meta.url));
  await remote.call('open', name, { ports: servers.map(({ realPort }) => realPort), sides });
  return remote;
}

export async function closeClient(remote: Remote): Promise<void> {
  await remote.call('close');
  remote.close();
}

/** Runs each contender's job in turn, `rounds` times. `ratio` and `cpuRatio` are over the first one's of the same round. */
export async function compare(
  contenders: Array<{ name: string; job: Job }>,
  servers: Server[],
  { rounds, callers = 16 }: { rounds: number; callers?: number },
) {
  const sidesOf = (job: Job): Side[] => (job === 'reader' || job === 'writer' ? [job] : ['writer', 'reader']);
  const entrants = contenders.map((contender) => ({ ...contender, remote: undefined as Remote, samples: [] }));
  for (let batch = 0; batch < BATCHES; batch++) {
    await Promise.all(
      entrants.map(async (entrant) => {
        entrant.remote = await openClient(entrant.name, servers, sidesOf(entrant.job));
        await entrant.remote.call('warmUp', entrant.job);
      }),
    );
    for (let round = 0; round < rounds / BATCHES; round++) {
      for (const { job, remote, samples } of round % 2 ? entrants.toReversed() : entrants)
        samples.push(await remote.call('measure', job, callers, ROUND));
    }
    await Promise.all(entrants.map(({ remote }) => closeClient(remote)));
  }
  return entrants.map(({ name, samples }) => {
    const overFirst = (key: string) =>
      median(samples.map((each, round) => each[key] / entrants[0].samples[round][key]));
    const rate = median(samples.map((each) => each.rate));
    return { name, rate, ratio: overFirst('rate'), cpuRatio: overFirst('cpu') };
  });
}

/** `select 1` on one side of each client. */
export function compareThroughput(names: string[], servers: Server[], job: Side, rounds: number) {
  const contenders = names.map((name) => ({ name, job }));
  return compare(contenders, servers, { rounds });
}
