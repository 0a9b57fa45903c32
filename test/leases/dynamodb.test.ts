import { randomUUID } from 'node:crypto';
import { BatchGetItemCommand, PutItemCommand, UpdateItemCommand } from '@aws-sdk/client-dynamodb';
import { LeasePool } from 'spillway/leases';
import { afterAll, beforeAll, expect, it, onTestFinished, vi } from 'vitest';
import { times } from '../support/core';
import { stores, TABLE } from './stores';

let server;
beforeAll(async () => void (server = await stores.dynamodb.start()));
afterAll(() => server.close());

/** A pool whose commands pass through `network(command, send)` on their way to the server. */
function open(resources, network = (command, send) => send(command)) {
  const { client, driver, close } = stores.dynamodb.connect(server.port);
  const send = client.send.bind(client);
  vi.spyOn(client, 'send').mockImplementation(async (command) => network(command, send));
  const pool = new LeasePool({ driver, resources, ttl: 0, driverTimeout: 20_000 });
  onTestFinished(() => pool.drain({ force: true }).then(close));
  return { pool, driver, send };
}

/** Holds back the first write, and answers it with `meanwhile`. `arrive` lets it reach the server. */
function delayFirstWrite(meanwhile) {
  const delay = {
    network(command, send) {
      if (delay.arrive || !(command instanceof UpdateItemCommand)) return send(command);
      delay.arrive = () => send(new UpdateItemCommand(command.input)).catch((error) => error);
      return meanwhile(command, send);
    },
  };
  return delay;
}

const timeOut = () => Promise.reject(new Error('timed out'));

it.each(['new', 'released'])('voids a delayed acquire of a %s resource that the SDK has repeated', async (state) => {
  const keys = [randomUUID()];
  if (state === 'released') await open(keys).pool.use(() => {});
  const delay = delayFirstWrite((command, send) => send(command));
  await open(keys, delay.network).pool.use(() => {});
  expect((await delay.arrive()).name).toBe('ConditionalCheckFailedException');
  expect(await open(keys).pool.tryLease()).toBeDefined();
});

it('voids a delayed acquire that the pool has given up', async () => {
  const keys = [randomUUID()];
  const delay = delayFirstWrite(timeOut);
  const { pool, driver } = open(keys, delay.network);
  const release = vi.spyOn(driver, 'release');
  await expect(pool.tryLease()).rejects.toThrow('timed out');
  await expect.poll(() => release.mock.settledResults[0]?.value).toBe(true);
  await delay.arrive();
  expect(await open(keys).pool.tryLease()).toBeDefined();
});

it('voids a delayed acquire though a better resource has become free since', async () => {
  const keys = times(2, () => randomUUID());
  const first = await open([keys[0]]).pool.lease();
  const delay = delayFirstWrite(timeOut);
  const { driver } = open([], delay.network);
  const request = { holder: 'late', order: 'given', candidates: keys.map((key) => ({ key, ttl: 0 })) };
  await expect(driver.acquire(request)).rejects.toThrow('timed out');
  await first.release();
  await driver.release((await driver.acquire(request)).key, 'late');
  await delay.arrive();
  const { pool } = open(keys);
  expect([await pool.tryLease(), await pool.tryLease()]).not.toContain(undefined);
});

it('fetches the keys that a read leaves unprocessed', async () => {
  const keys = times(10, () => randomUUID());
  const reads = [];
  const { pool, send } = open(keys, (command, pass) => {
    if (command instanceof BatchGetItemCommand) reads.push(command.input.RequestItems[TABLE].Keys.length);
    return pass(command);
  });
  // Four of these fill an answer of the emulator.
  const item = { format: { N: '1' }, token: { N: '1' }, padding: { S: 'x'.repeat(350_000) } };
  for (const [index, key] of keys.entries()) {
    const Item = { ...item, key: { S: key }, until: { N: String(100 - index) } };
    await send(new PutItemCommand({ TableName: TABLE, Item }));
  }
  expect([(await pool.tryLease()).key, reads]).toEqual([keys.at(-1), [10, 6, 2]]);
});

it('backs off from a table that processes no key, and then says so', async () => {
  const sentAt = [];
  const { pool } = open(['a'], ({ input }) => {
    sentAt.push(performance.now());
    return { UnprocessedKeys: input.RequestItems };
  });
  await expect(pool.tryLease()).rejects.toThrow('leaving 1 keys unprocessed');
  expect([sentAt.length, sentAt[7] - sentAt[6] > 300]).toEqual([8, true]);
});
