import { afterAll, beforeAll, expect, test } from 'vitest';
import { startPatroni } from '../../harness/patroni';
import { postgres } from '../support/databases';
import { startTraffic } from './traffic';

let patroni;
beforeAll(async () => void (patroni = await startPatroni()));
afterAll(() => patroni?.close());

/** Waits until `primary` has the writes, and the other nodes the reads. */
async function settle(traffic, primary, nodes = patroni.nodes) {
  await traffic.writesGoTo(primary.port);
  await traffic.readsGoTo(...nodes.filter((node) => node !== primary).map(({ port }) => port));
}

async function start() {
  const traffic = startTraffic(postgres, patroni.url, {}, 'inet_server_port()');
  const old = await patroni.find('primary');
  await settle(traffic, old);
  return { traffic, old, standby: await patroni.find('synchronous') };
}

test('follows a switchover with no failed read and no lost or doubled write', async () => {
  const { traffic, old, standby } = await start();
  await old.switchOver(standby);
  await settle(traffic, standby);
  await traffic.verify(patroni.nodes);
});

test('follows the failover from a killed primary, and reads from it once it is a replica', async () => {
  const { traffic, old } = await start();
  await old.kill();
  const successor = await patroni.find('primary');
  expect(successor).not.toBe(old);
  await settle(
    traffic,
    successor,
    patroni.nodes.filter((node) => node !== old),
  );
  await old.start();
  await settle(traffic, successor);
  await traffic.verify(patroni.nodes);
});
