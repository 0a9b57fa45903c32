import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { clusterOf } from './databases';

/** Servers for a whole `describe`, whose proxies are mended after each test. */
export function sharedFleet(kind) {
  const shared = {
    servers: [],
    /** A cluster whose reads go to db2 while it can take them, and then to db3. */
    async open(options?) {
      const hosts = shared.servers.map(({ host, port, id }) => ({ host, port, priority: id }));
      const cluster = clusterOf(kind, shared.url(), { hosts, ...options });
      await expect.poll(cluster.roles).toBe('primary replica replica');
      return cluster;
    },
  };
  beforeAll(async () => void Object.assign(shared, await kind.start()));
  afterAll(() => shared.close());
  afterEach(async () => {
    for (const { proxy } of shared.servers) {
      proxy.clear();
      await proxy.restore();
    }
  });
  return shared;
}
