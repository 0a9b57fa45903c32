// Ten resources behind each contender. spillway keeps its defaults; the peers get their fastest settings.
const SIZE = 10;
const create = () => ({ healthy: true });
const isHealthy = (resource) => resource.healthy;
const nothing = () => {};

async function spillwayPool(size, checked) {
  const { Pool } = await import('spillway');
  const pool = new Pool({ create, min: size, max: size, check: checked ? isHealthy : undefined });
  await pool.ready();
  return pool;
}

async function spillwayBalancer(checked) {
  const { Balancer } = await import('spillway');
  const balancer = new Balancer();
  for (const priority of [1, 1, 2]) balancer.add(await spillwayPool(SIZE / 2, checked), priority);
  return balancer;
}

/** A bare free list and queue, with no features: the most that promises allow. */
class Floor {
  free = Array.from({ length: SIZE }, create);
  first;
  last;

  constructor(checked) {
    this.checked = checked;
  }

  acquire() {
    const resource = this.free.pop();
    if (resource !== undefined && (!this.checked || isHealthy(resource))) return Promise.resolve(resource);
    return new Promise((resolve) => {
      const waiter = { resolve, next: undefined };
      if (this.first === undefined) this.first = waiter;
      else this.last.next = waiter;
      this.last = waiter;
    });
  }

  release(resource) {
    const waiter = this.first;
    if (waiter === undefined) return void this.free.push(resource);
    this.first = waiter.next;
    if (!this.checked || isHealthy(resource)) waiter.resolve(resource);
  }
}

export const peers = {
  async 'lightning-pool'(checked) {
    const { Pool } = await import('lightning-pool');
    const validate = (resource) => {
      if (!isHealthy(resource)) throw new Error('unhealthy');
    };
    // With a `min` it schedules a refill on every acquire, which halves its speed.
    const options = { min: 0, max: SIZE, maxQueue: 1e6, validation: checked, acquireTimeoutMillis: 0 };
    return new Pool({ create, destroy: nothing, validate: checked ? validate : undefined }, options);
  },
  async 'sequelize-pool'(checked) {
    const { Pool } = await import('sequelize-pool');
    const validate = checked ? isHealthy : () => true;
    return new Pool({ create: async () => create(), destroy: nothing, validate, min: SIZE, max: SIZE });
  },
  async 'generic-pool'(checked) {
    const { createPool } = (await import('generic-pool')).default;
    const factory = { create: async () => create(), destroy: async () => {}, validate: isHealthy };
    return createPool(factory, { min: SIZE, max: SIZE, testOnBorrow: checked });
  },
  async tarn(checked) {
    const { Pool } = await import('tarn');
    const pool = new Pool({ create, destroy: nothing, ...(checked && { validate: isHealthy }), min: SIZE, max: SIZE });
    return { acquire: () => pool.acquire().promise, release: (resource) => pool.release(resource) };
  },
};

/** A peer's own `use`, or else what its users write in place of one. */
const withUse = (make) => async (checked) => {
  const pool = await make(checked);
  if (pool.use !== undefined) return pool;
  return {
    async use(task) {
      const resource = await pool.acquire();
      try {
        return await task(resource);
      } finally {
        pool.release(resource);
      }
    },
  };
};

export const subjects = {
  floor: (checked) => new Floor(checked),
  Pool: (checked) => spillwayPool(SIZE, checked),
  Balancer: spillwayBalancer,
  ...peers,
  'Pool.use': (checked) => spillwayPool(SIZE, checked),
  'Balancer.use': spillwayBalancer,
  ...Object.fromEntries(Object.entries(peers).map(([name, make]) => [`${name}.use`, withUse(make)])),
};

/** `cycles` is the number of loans that each caller takes in one pass. */
export const workloads = {
  'one caller': { callers: 1, cycles: 20_000, targets: [2, 1.5] },
  '1,000 callers': { callers: 1000, cycles: 50, targets: [2, 1.5] },
  '100 callers, check': { callers: 100, cycles: 200, checked: true, targets: [2, 1.5] },
  '50,000 at once': { callers: 50_000, cycles: 1, targets: [1.5, 1.5] },
};
