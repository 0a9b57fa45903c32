import { judgeCommit } from '../../../src/drivers/pg/commit-fate';
import { FAULTS } from './faults';
import { Client, fault } from './servers';

function positionOf(server) {
  const timeline = server.standby ? server.namedTimeline : server.timeline;
  return new Map([['0', { sequence: BigInt(server.log.length), author: String(timeline) }]]);
}

/** The simulated servers as a driver. `observed` hears each answer to a check as it arrives. */
export function driverOf(servers, observed) {
  const rollBack = (client) => client.request(() => (client.transaction = undefined));
  return {
    countsBrokenLogins: false,
    killsSilently: false,
    waitsForSessions: false,
    traced: false,

    async open({ address }, listener) {
      const server = servers.find(({ name }) => name === address.host);
      const client = new Client(server, listener);
      process.nextTick(() => server.state !== 'crashed' && client.socket.emit('connect'));
      const logIn = () => {
        if (server.state === 'crashed' || server.refusal)
          throw fault(server.state === 'crashed' ? 'lost' : server.refusal);
      };
      return { client, socket: client.socket, connected: client.request(logIn, server.loginTime) };
    },

    async observe(client, depth) {
      client.checks ||= depth !== 'role';
      const observation = await client.request((server) => {
        server.replay();
        const { standby, readOnly } = server;
        const timeline = standby ? server.namedTimeline : server.timeline;
        return { writable: !standby && !readOnly, standby, identity: 'shop', timeline, position: positionOf(server) };
      });
      if (depth !== 'role') observed(client.server, observation);
      return observation;
    },

    position: (client) => client.request((server) => (server.replay(), positionOf(server))),
    ping: (client) => client.request(() => {}),
    findRunning: (client, others) =>
      client.request(() => others.filter(({ running, stranded }) => running && !stranded)),
    replay: (client, text) => client.request(() => (client.setting = text)),
    isBusy: (client) => client.requests.length > 0,
    whenIdle: (client, action) => client.once('drain', action),
    inTransaction: (client) => client.transaction !== undefined,
    isEnding: (client) => client.ending,
    reset: (client) => (client.transaction || client.requests.length > 0 ? rollBack(client) : undefined),
    cancel: async (client) => void (client.running = false),
    end(client) {
      client.ending = true;
      client.socket.destroy();
    },
    classify: (error) => error?.fault ?? 'query',
  };
}

/** Writes the record of a change, and with `commit` its commit. */
export function write(client, id, commit) {
  const { server } = client;
  if (server.standby || server.readOnly) throw fault('readOnly');
  const record = { timeline: server.timeline, xid: server.nextXid++, id, commits: commit };
  server.log.push(record);
  if (!commit) client.transaction = record;
}

const stateOf = ({ timeline, startedAt, recoveredTo }) => ({
  identity: 'shop',
  timeline,
  started: String(startedAt),
  recoveredTo: recoveredTo === undefined ? undefined : BigInt(recoveredTo),
});

/** Transactions, whose fate is judged by the rule that PostgreSQL's are. */
export const transactions = {
  commits: /^commit/,
  begin: (client) => client.request(() => (client.transaction = {})),
  wrap: (_client, guard) => guard,
  refresh: async () => {},

  async prepare(client) {
    const askedAt = performance.now();
    const { xid } = client.transaction;
    const before = await client.request((server) => ({ ...stateOf(server), position: BigInt(server.log.length) }));
    return (other) =>
      other.request((server) => {
        const holder = [...server.clients].find(({ transaction }) => transaction?.xid === xid);
        const committed = server.log.some((record) => record.commits && record.xid === xid);
        const status = committed ? 'committed' : holder ? 'in progress' : xid >= server.nextXid ? 'future' : 'aborted';
        const after = { ...stateOf(server), status, unbroken: server.startedAt < askedAt, replayedBlocks: undefined };
        const fate = judgeCommit({ ...before, flushed: 0n }, after);
        if (fate === 'pending') holder.break(fault('killed'));
        return fate;
      });
  },

  commit: (client) =>
    client.request((server) => {
      const { xid, id } = client.transaction;
      const cut = server.cutCommit;
      client.transaction = server.cutCommit = undefined;
      if (cut?.when !== 'before') {
        server.log.push({ timeline: server.timeline, xid, id, commits: true });
        server.onCommit(id);
      }
      if (cut?.crash) FAULTS.crash(server);
      else if (cut) client.break(fault('lost'));
      return true;
    }),
};
