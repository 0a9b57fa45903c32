import { freePort, LOOPBACK, Proxy } from './proxy';

/** One database server. Clients use `port`, which leads through `proxy`; replication and `admin` go to `realPort`. */
export class Server {
  host = LOOPBACK;

  constructor(sandbox, id, realPort) {
    Object.assign(this, { sandbox, id, name: `db${id}`, realPort, proxy: new Proxy(realPort) });
  }

  get port() {
    return this.proxy.port;
  }

  /** Really ends the server, as a crash does. */
  stop() {
    return this.sandbox.stop(this.process);
  }
}

/** A primary (db1) and its replicas, with the unprivileged user `app`, password `secret`, and its table `items`. */
export async function startFleet({ Kind, scheme, database, initialise }, { replicas, tls, sandbox }) {
  const servers = [];
  const close = () => {
    for (const server of servers) server.proxy.crash();
    return sandbox.close();
  };
  try {
    for (let id = 1; id <= replicas + 1; id++) servers.push(new Kind(sandbox, id, await freePort()));
    await initialise(sandbox, servers, tls);
  } catch (error) {
    await close();
    throw error;
  }
  const url = (hosts = servers) =>
    `${scheme}://app:secret@${hosts.map(({ port }) => `${LOOPBACK}:${port}`)}/${database}`;
  return { servers, url, close };
}
