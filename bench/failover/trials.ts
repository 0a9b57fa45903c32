import { setTimeout as sleep } from 'node:timers/promises';
import { failures, slowest, startLoad, timeToServe } from '../../harness/load';
import { WORKERS } from './clients';

/** Long enough to connect, and random so that the fault falls anywhere between two checks. */
const warmUp = () => sleep(1000 + Math.random() * 500);

/** Reads from two replicas, of which the preferred fails for about 4 s and then has 3 s to be used again. */
export async function readTrial({ servers: [, first, second] }, open, fault) {
  const client = await open([first, second]);
  const load = startLoad(client.read, { workers: WORKERS });
  await warmUp();
  const faultAt = performance.now();
  first.proxy[fault]();
  await sleep(4000 + Math.random() * 500);
  await first.proxy.restore();
  const restoredAt = performance.now();
  await sleep(3000);
  const hanging = await load.stop();
  await client.close();
  first.proxy.crash();
  await first.proxy.restore();

  const results = load.results.filter(({ at }) => at > faultAt && at < restoredAt + 3000);
  // The longest that a query took, or that no query was answered.
  const answers = [faultAt, ...results.filter(({ error }) => !error).map(({ at }) => at)];
  const silence = answers.reduce((most, at, index) => Math.max(most, at - (answers[index - 1] ?? at)), 0);
  const stall = hanging > 0 ? Infinity : Math.max(slowest(results), silence);
  return { failed: failures(results).length, hanging, stall, back: timeToServe(results, first.name, restoredAt) };
}

/** Writes to a primary that fails. Its replica is promoted a second later; 3 s after that, the primary wakes. */
export async function writeTrial(start, open, fault) {
  const fleet = await start({ replicas: 1 });
  const [old, heir] = fleet.servers;
  const client = await open(fleet.servers, { writes: true });
  const load = startLoad(client.write, { workers: WORKERS, pause: 10 });
  await warmUp();
  old.proxy[fault]();
  await sleep(1000);
  await heir.promote();
  const promotedAt = performance.now();
  await sleep(3000);
  await old.proxy.restore({ thaw: true });
  await sleep(2000);
  const hanging = await load.stop();
  const results = [...load.results];
  await client.close();

  const late = new Set(results.filter(({ sent }) => sent > promotedAt).map(({ number }) => number));
  const [onOld, onHeir] = await Promise.all(fleet.servers.map((server) => server.admin('select id from items')));
  await fleet.close();
  return {
    failed: failures(results).length,
    hanging,
    resume: timeToServe(results, heir.name, promotedAt),
    twice: onHeir.length - new Set(onHeir.map(({ id }) => id)).size,
    toOld: onOld.filter(({ id }) => late.has(Number(id))).length,
  };
}

/** Queries per second, straight to the primary with no proxy between. */
export async function throughputTrial({ servers: [primary] }, open) {
  const client = await open([{ port: primary.realPort }]);
  const rateOver = async (milliseconds) => {
    const start = performance.now();
    let count = 0;
    const work = async () => {
      for (; performance.now() - start < milliseconds && count < 1e6; count++) await client.read();
    };
    await Promise.all(Array.from({ length: WORKERS }, work));
    return (count * 1000) / (performance.now() - start);
  };
  await rateOver(400);
  const rate = await rateOver(1000);
  await client.close();
  return rate;
}
