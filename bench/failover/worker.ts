// One client, whose calls start at a fixed rate whether or not the earlier ones have ended.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Result } from '../../harness/load';
import { clients, type Client, type Setup } from '../support/clients';
import { clock, serve } from '../support/remote';

export type Job = keyof typeof jobs;
/** `server` is the name of the server that answered. A call that hangs ends `at` infinity. */
export type Call = Result<string> & { job: Job };

let client: Client;
let dialect: { server: string; sleep: string };
let calls: Call[];
let pacer: NodeJS.Timeout;
let burner: NodeJS.Timeout;
/** Ids differ between the processes that share a table. */
const idOf = (number: number): number => process.pid * 1e6 + number;

async function read(seconds: number | string): Promise<string> {
  const [row] = await client.reader(`select ${dialect.server} as name, ${dialect.sleep}(${seconds}) as nap`);
  return row.name;
}

const insert = (number: number): string =>
  `insert into items values (${idOf(number)}) returning ${dialect.server} as name`;

const jobs = {
  read: () => read(0.002),
  /** Takes as much longer as the table `delays` says of its server. */
  delayed: () => read(`0.002 + coalesce((select seconds from delays where name = ${dialect.server}), 0)`),
  mixed: (number: number) => read(number % 7 === 0 ? 0.6 : 0.002),
  write: async (number: number) => (await client.writer(insert(number)))[0].name,
  transaction: async (number: number) => (await client.transaction(insert(number)))[0].name,
  /** Gives `stale` if the read misses the write. */
  pair(number: number) {
    const pair = async () => {
      await client.writer(insert(number));
      const [row] = await client.reader(`select ${dialect.server} as name from items where id = ${idOf(number)}`);
      return row?.name ?? 'stale';
    };
    return client.session ? client.session(pair) : pair();
  },
};

// When their connections break, PoolCluster and postgres.js throw where nobody can catch it.
process.on('uncaughtException', (error) => {
  if (client.session) throw error;
});

serve({
  async open(name: string, setup: Setup, words: typeof dialect) {
    dialect = words;
    client = await clients[name](setup);
    await Promise.allSettled(setup.sides.flatMap((side) => [1, 2, 3, 4].map(() => client[side]('select 1'))));
  },

  /** Takes the jobs in turn, for at most a minute. A call's time runs from when it was due. */
  start(names: Job[], rate: number) {
    const start = clock();
    const due = (): number => start + (calls.length * 1000) / rate;
    const pace = (): void => {
      while (due() <= clock()) {
        const call: Call = {
          number: calls.length + 1,
          job: names[calls.length % names.length],
          sent: due(),
          at: Infinity,
        };
        calls.push(call);
        jobs[call.job](call.number).then(
          (server) => Object.assign(call, { server, at: clock() }),
          (error) => Object.assign(call, { error: new Error(error.message), at: clock() }),
        );
      }
      if (due() < start + 60_000) pacer = setTimeout(pace, Math.ceil(due() - clock()));
    };
    calls = [];
    pace();
  },

  /** Keeps the processor busy, in pieces of up to `longest` milliseconds. */
  saturate(longest: number) {
    burner = setInterval(() => {
      for (const end = clock() + longest * Math.random() ** 2; clock() < end;);
    });
  },

  /** Gives the calls `grace` milliseconds to end. Their numbers become their ids. */
  async stop(grace: number) {
    clearTimeout(pacer);
    clearInterval(burner);
    for (const end = clock() + grace; clock() < end && calls.some(({ at }) => at === Infinity);) await sleep(10);
    const seen = calls.map((call) => ({ ...call, number: idOf(call.number) }));
    await client.close();
    return seen;
  },
});
