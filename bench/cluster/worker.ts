// One client, whose callers each start a call as soon as their last has ended.
import { clients, type Client, type Setup } from '../support/clients';
import { serve } from '../support/remote';

export type Job = keyof typeof jobs;

let client: Client;
let id = process.pid * 1e7;

async function pair(): Promise<boolean> {
  const own = ++id;
  await client.writer(`insert into items values (${own})`);
  return (await client.reader(`select id from items where id = ${own}`)).length > 0;
}

const jobs = {
  writer: () => client.writer('select 1 as one'),
  reader: () => client.reader('select 1 as one'),
  transaction: () => client.transaction(`insert into items values (${++id})`),
  pair,
  async pairInSession() {
    if (!(await client.session(pair))) throw new Error('A read in a session was stale');
  },
  /** Most are empty, or a million would take too long. */
  session: () => (++id % 100 === 0 ? jobs.pairInSession() : client.session(async () => {})),
};

async function run(job: Job, callers: number, goesOn: (count: number) => boolean): Promise<number> {
  let count = 0;
  const work = async () => {
    while (goesOn(count)) {
      count++;
      await jobs[job]();
    }
  };
  await Promise.all(Array.from({ length: callers }, work));
  return count;
}

serve({
  async open(name: string, setup: Setup) {
    client = await clients[name](setup);
  },

  /** By count, since that is what makes V8 optimise. */
  warmUp(job: Job) {
    const start = performance.now();
    return run(job, 16, (count) => count < 30_000 && performance.now() - start < 4000);
  },

  /** Gives the calls a second, and this process's processor time for each in microseconds. */
  async measure(job: Job, callers: number, milliseconds: number) {
    const [start, before] = [performance.now(), process.cpuUsage()];
    const count = await run(job, callers, () => performance.now() - start < milliseconds);
    const { user, system } = process.cpuUsage(before);
    return { rate: (count * 1000) / (performance.now() - start), cpu: (user + system) / count };
  },

  /** Gives the bytes of the heap that are in use after `total` calls. */
  async heapAfter(job: Job, callers: number, total: number) {
    await run(job, callers, (count) => count < total);
    gc();
    return process.memoryUsage().heapUsed;
  },

  close: () => client.close(),
});
