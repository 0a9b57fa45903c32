import { createSocket } from 'node:dgram';
import { Resolver } from 'node:dns/promises';
import { expect, it, onTestFinished } from 'vitest';
import { dnsHosts, srvHosts } from '../../src/cluster/config/dns';

const TYPES = { 1: 'A', 28: 'AAAA', 33: 'SRV' };
const [SERVFAIL, NXDOMAIN] = [2, 3];

const words = (...values) => Buffer.from(values.flatMap((value) => [value >> 8, value & 255]));
const labels = (name) =>
  Buffer.from(
    `${name
      .split('.')
      .filter(Boolean)
      .map((label) => String.fromCharCode(label.length) + label)
      .join('')}\0`,
  );
const ENCODE = {
  A: (address) => Buffer.from(address.split('.').map(Number)),
  AAAA: (address) => words(...address.split(':').map((group) => parseInt(group, 16))),
  SRV: ([priority, port, target]) => Buffer.concat([words(priority, 0, port), labels(target)]),
};

/** A name server on loopback for `db.test`. `zone` has for each type its records, or a response code. */
async function nameServer(zone) {
  const socket = createSocket('udp4').on('message', (query, from) => {
    const question = query.subarray(12, query.indexOf(0, 12) + 5);
    const type = question.readUInt16BE(question.length - 4);
    const found = question.subarray(0, -4).equals(labels('db.test')) ? (zone[TYPES[type]] ?? []) : NXDOMAIN;
    const records = Array.isArray(found) ? found.map(ENCODE[TYPES[type]]) : [];
    const header = words(query.readUInt16BE(0), 0x8180 | (Array.isArray(found) ? 0 : found), 1, records.length, 0, 0);
    const answers = records.flatMap((data: Buffer) => [words(0xc00c, type, 1, 0, 0, data.length), data]);
    socket.send(Buffer.concat([header, question, ...answers]), from.port, from.address);
  });
  await new Promise<void>((resolve) => socket.bind(0, '127.0.0.1', resolve));
  onTestFinished(() => void socket.close());
  const resolver = new Resolver({ tries: 1 });
  resolver.setServers([`127.0.0.1:${socket.address().port}`]);
  return resolver;
}

const addresses = async (hosts) => (await hosts()).map(({ host }) => host);

it('gives a host for each A and AAAA record, in a steady order, with the name for TLS', async () => {
  const resolver = await nameServer({ A: ['127.0.0.3', '127.0.0.2'], AAAA: ['0:0:0:0:0:0:0:1'] });
  expect(await dnsHosts('db.test.', { resolver, port: '6432' })()).toEqual(
    ['127.0.0.2', '127.0.0.3', '::1'].map((host) => ({ host, port: 6432, servername: 'db.test' })),
  );
  expect(await addresses(dnsHosts('db.test', { resolver, family: 6 }))).toEqual(['::1']);
});

it('follows the records, and keeps those of a family whose query fails', async () => {
  const zone: Record<string, unknown> = { A: ['127.0.0.2'], AAAA: SERVFAIL };
  const hosts = dnsHosts('db.test', { resolver: await nameServer(zone) });
  expect(await addresses(hosts)).toEqual(['127.0.0.2']);
  Object.assign(zone, { A: SERVFAIL, AAAA: ['0:0:0:0:0:0:0:1'] });
  expect(await addresses(hosts)).toEqual(['127.0.0.2', '::1']);
  zone.A = [];
  expect(await addresses(hosts)).toEqual(['::1']);
  zone.AAAA = SERVFAIL;
  await expect(hosts()).rejects.toMatchObject({ code: 'ESERVFAIL' });
});

it('rejects for a name that does not exist, and names it', async () => {
  const resolver = await nameServer({});
  await expect(dnsHosts('other.test', { resolver })()).rejects.toThrow('ENOTFOUND other.test');
  await expect(srvHosts('other.test', { resolver })()).rejects.toThrow('ENOTFOUND other.test');
});

it("uses the system's look-up by default", async () => {
  expect(await dnsHosts('localhost', { family: 4 })()).toEqual([{ host: '127.0.0.1', servername: 'localhost' }]);
  expect(await dnsHosts('127.0.0.2')()).toEqual([{ host: '127.0.0.2' }]);
});

it('gives a host for each SRV record, with its port and priority', async () => {
  const resolver = await nameServer({
    SRV: [
      [20, 1, 'a.test'],
      [10, 3, 'c.test'],
      [10, 2, 'b.test'],
      [0, 0, '.'],
    ],
  });
  expect(await srvHosts('db.test', { resolver })()).toEqual([
    { host: 'b.test', port: 2, priority: 10 },
    { host: 'c.test', port: 3, priority: 10 },
    { host: 'a.test', port: 1, priority: 20 },
  ]);
});

it('refuses bad arguments at once', () => {
  expect(() => dnsHosts('')).toThrow('not empty');
  expect(() => dnsHosts('db.test', { port: 0 })).toThrow('must be a port');
  expect(() => srvHosts('postgres://app:hunter2@db')).toThrow(/looks like a URL$/);
  expect(() => srvHosts('db.test', { resolver: '127.0.0.1' as never })).toThrow('a Resolver of node:dns/promises');
});
