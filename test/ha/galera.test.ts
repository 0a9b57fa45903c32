import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { startGalera } from '../../harness/galera';
import { mariadb } from '../support/databases';
import { MARK, startTraffic } from './traffic';

let galera;
beforeAll(async () => void (galera = await startGalera()));
afterAll(() => galera?.close());

async function settle(traffic, writer, ...readers) {
  await traffic.writesGoTo(writer);
  await traffic.readsGoTo(...readers);
}

async function start() {
  const traffic = startTraffic(mariadb, galera.url, { multiPrimary: true }, '@@report_host');
  await settle(traffic, 'db1', 'db2', 'db3');
  return traffic;
}

test.for([
  ['takes reads', 'db2', 'db1'],
  ['takes the writes', 'db1', 'db2'],
])('sends nothing to a node that %s once it is cut off, and uses it when it rejoins', async ([, name, writer]) => {
  const node = galera.nodes.find((candidate) => candidate.name === name);
  const traffic = await start();
  const received = node.proxy.count(MARK);
  onTestFinished(() => node.rejoin());
  await settle(traffic, 'db1', 'db2', 'db3');
  expect(received.value).toBeGreaterThan(0);

  await node.isolate();
  await expect(node.admin('select * from items')).rejects.toMatchObject({ errno: 1047 });
  await settle(traffic, writer, 'db3');
  const before = received.value;
  for (let round = 0; round < 4; round++) await settle(traffic, writer, 'db3');
  expect(received.value).toBe(before);

  await node.rejoin();
  await settle(traffic, 'db1', 'db2', 'db3');
  await traffic.verify(galera.nodes);
});

test('moves the writes off a killed node, and back when it rejoins', async () => {
  const [killed, ...rest] = galera.nodes;
  const traffic = await start();
  await killed.stop();
  await settle(traffic, 'db2', 'db3');
  await killed.start(rest);
  await settle(traffic, 'db1', 'db2', 'db3');
  await traffic.verify(galera.nodes);
});
