import { setTimeout as sleep } from 'node:timers/promises';
import type { Server } from '../../harness/fleet';
import { Proxy } from '../../harness/proxy';
import type { Side } from '../support/clients';
import { isOurs, type Database } from '../support/databases';
import { startRemote, type Remote } from '../support/remote';
import type { Call, Job } from './worker';

const SIDES: Record<Job, Side[]> = {
  read: ['reader'],
  delayed: ['reader'],
  mixed: ['reader'],
  write: ['writer'],
  transaction: ['writer'],
  pair: ['writer', 'reader'],
};

/** One client in a trial, with a proxy of its own before each server. */
export interface Entrant {
  name: string;
  remote: Remote;
  proxies: Proxy[];
  /** Once the trial is over. */
  calls: Call[];
}

const remotes = new Map<string, Remote>();

/** The calls that each client starts in a second. */
export const RATE = 100;

/** A database, the clients that are run on it, and what is done to each link before they connect. */
export type Field = Database & { names: string[]; prepare?(link: Proxy): void };

function explainFailures({ name, calls }: Entrant): void {
  const reasons = calls.flatMap(({ job, error, at }) =>
    error || at === Infinity ? `${job}: ${error?.message ?? 'no answer'}` : [],
  );
  for (const reason of new Set(reasons))
    console.error(`  ${name}, ${reasons.filter((each) => each === reason).length} × ${reason}`);
}

/** Starts the same load from each client, side by side, so that they all meet the same fault at the same moment. */
export async function startTrial(database: Field, servers: Server[], ...jobs: Job[]) {
  const entrants: Entrant[] = await Promise.all(
    database.names.map(async (name) => {
      if (!remotes.has(name)) remotes.set(name, startRemote(new URL('worker.ts', import.meta.url)));
      const remote = remotes.get(name);
      const proxies = await Promise.all(servers.map(({ realPort }) => new Proxy(realPort).restore()));
      for (const proxy of proxies) database.prepare?.(proxy);
      const setup = { ports: proxies.map(({ port }) => port), sides: SIDES[jobs[0]] };
      await remote.call('open', name, setup, { server: database.server, sleep: database.sleep });
      return { name, remote, proxies, calls: [] };
    }),
  );
  const sent = entrants.map(({ proxies }) => proxies.map((proxy) => proxy.count(' as nap')));
  await Promise.all(entrants.map(({ remote }) => remote.call('start', jobs, RATE)));
  // Random, so that a fault falls anywhere between two checks.
  await sleep(750 + Math.random() * 500);
  return {
    entrants,
    /** Does something to every client's link to one server. */
    onLinks: (server: Server, action: (proxy: Proxy) => unknown) =>
      Promise.all(entrants.map(({ proxies }) => action(proxies[servers.indexOf(server)]))),
    /** Gives each client with its calls, and how many reads it `sent` for them. */
    async stop(grace = 1000) {
      await Promise.all(entrants.map(async (each) => (each.calls = await each.remote.call('stop', grace))));
      for (const entrant of entrants.filter(({ name }) => isOurs(name))) explainFailures(entrant);
      for (const { proxies } of entrants) for (const proxy of proxies) proxy.crash();
      return entrants.map((each, index) => ({ ...each, sent: sent[index].reduce((sum, { value }) => sum + value, 0) }));
    },
  };
}

export const between = (calls: Call[], from: number, to = Infinity): Call[] =>
  calls.filter(({ sent }) => sent >= from && sent < to);

/** The calls that were rejected, or were never answered. */
export const failed = (calls: Call[]): number => calls.filter(({ error, at }) => error || at === Infinity).length;

export const shareOf = (calls: Call[], test: (call: Call) => boolean): number =>
  calls.filter(test).length / calls.length;

/** The milliseconds from `since` to the first answer of `server` after it. */
export const firstAnswer = (calls: Call[], { name }: Server, since: number): number =>
  Math.min(...calls.filter(({ server, at }) => server === name && at > since).map(({ at }) => at)) - since;
