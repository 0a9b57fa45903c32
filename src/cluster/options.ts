import { BALANCER_READERS, type BalancerOptions, type Policy } from '../balancer/options.js';
import {
  badInput,
  duration,
  finite,
  flag,
  hostName,
  invalid,
  nearest,
  period,
  port,
  readOptions,
  text,
  without,
} from '../base/input.js';
import type { Duration, Numeric } from '../base/input.js';
import { POOL_ALIASES, POOL_READERS, Settings, type PoolOptions } from '../pool/options.js';
import type { Address } from './driver.js';
import { parseUrl } from './url.js';

/** One server of a cluster. */
export interface HostOptions {
  host: string;
  /** Default: the database's usual port. */
  port?: Numeric;
  /** Reads go to the replicas with the lowest number. It has no bearing on writes. Default: 1. */
  priority?: Numeric;
}

/** The options that both kinds of cluster have, beside their driver's. `C` is the driver's connection. */
export interface CommonClusterOptions<C> {
  /** Starts the names of its pools in debug lines, errors and metrics. Default: generated. */
  name?: string;
  /** The servers, in any order. */
  hosts?: readonly HostOptions[];
  /** The options of each host's pool for writes, and of its pool for reads. `min` is 0 by default. */
  pool?: Omit<PoolOptions<C>, 'name' | 'create' | 'destroy' | 'events'>;
  /**
   * How hosts are checked and callers routed. The defaults differ from a plain balancer's in `checkInterval`
   * (500 ms), `whenDown` (`'wait'`) and `revokeAfter` (5000 ms).
   */
  balancer?: Omit<BalancerOptions, 'name' | 'check' | 'isDown'>;
  /** A replica that is further behind gets no reads until it catches up. Default: 0 ms, off. */
  maxLag?: Duration;
  /** Whether reads go to the primary when no replica can take them. Default: `true`. */
  readFromPrimary?: boolean;
}

/** How one database spells its URLs and options. */
export interface Dialect {
  schemes: readonly string[];
  port: number;
  /** The driver's own option for a URL. */
  urlOption: string;
  /** The driver's options that would do nothing or do harm here, each with what to use in its place. */
  foreign: Readonly<Record<string, string>>;
  /** The driver's options that a URL's remaining query parameters come to. */
  readParameters(parameters: Record<string, string>): Record<string, unknown>;
}

/** A cluster's options, checked, with the defaults filled in. */
export interface Plan {
  name: string;
  hosts: Array<Address & { priority: number }>;
  pool: Partial<PoolOptions<unknown>>;
  policy: Omit<Policy, 'name' | 'check' | 'isDown' | 'acquisitionTimeout' | 'maxWaiting'> & Partial<Policy>;
  maxLag: number;
  readFromPrimary: boolean;
  /** What is left for the driver. */
  driver: Record<string, unknown>;
}

const OWN_KEYS = ['name', 'hosts', 'pool', 'balancer', 'maxLag', 'readFromPrimary'];
const POOL_OPTIONS = without(POOL_READERS, 'name', 'create', 'destroy', 'events');
const BALANCER_OPTIONS = without(BALANCER_READERS, 'name', 'check', 'isDown');

let unnamed = 0;

/** Checks the arguments of `createCluster`. An option wins over the same part of the URL. */
export function readPlan(dialect: Dialect, first: unknown, second: unknown): Plan {
  const options = typeof first === 'string' ? (second === undefined ? {} : second) : first;
  if (typeof options !== 'object' || options === null) {
    throw invalid('The argument of createCluster', options, 'a URL or an object with hosts');
  }
  const given: Record<string, unknown> = Object.fromEntries(Object.entries(options).filter(([, v]) => v !== undefined));
  // The `options` of a pg.Pool hide it from enumeration.
  if ('password' in options && options.password !== undefined) given.password = options.password;
  const { name, hosts, host, port: commonPort, pool, balancer, maxLag = 0, readFromPrimary = true, ...rest } = given;
  const { [dialect.urlOption]: urlOption, ...driver } = rest;
  refuseStrays(Object.keys(driver), dialect);

  const source = typeof first === 'string' ? first : urlOption;
  const url = source === undefined ? undefined : parseUrl(text(source, 'The database URL'), dialect.schemes);
  const stray = Object.keys(url?.parameters ?? {}).find(
    (key) => OWN_KEYS.includes(key) || Object.hasOwn(POOL_OPTIONS, key),
  );
  if (stray)
    throw badInput(`Bad database URL: ${stray} is an option of createCluster(url, options), and not a parameter`);
  const givenPort = commonPort === undefined ? undefined : port(commonPort, 'Cluster option "port"');
  const named = host === undefined ? url?.hosts : [{ host, port: url?.hosts[0]?.port }];
  const listed = hosts ?? named?.map((each) => ({ ...each, port: givenPort ?? each.port }));
  const poolOptions = { min: 0, ...readOptions('pool', pool, POOL_OPTIONS, POOL_ALIASES) } as Plan['pool'];
  // Pools are made as roles are found, which would be too late to hear that their options contradict each other.
  new Settings('pool', { ...poolOptions, create: () => {} }, []);
  const { acquisitionTimeout, maxWaiting } = poolOptions as Partial<Policy>;
  return {
    name: name === undefined ? `cluster-${++unnamed}` : text(name, 'Cluster option "name"'),
    hosts: readHosts(listed, givenPort ?? dialect.port),
    pool: poolOptions,
    policy: {
      ...{ checkInterval: 500, checkTimeout: 1000, fall: 2, rise: 2, revokeAfter: 5000 },
      ...{ whenDown: 'wait', overflow: false, failback: true, acquisitionTimeout, maxWaiting },
      ...readOptions('balancer', balancer, { ...BALANCER_OPTIONS, checkInterval: period }),
    },
    maxLag: duration(maxLag, 'Cluster option "maxLag"'),
    readFromPrimary: flag(readFromPrimary, 'Cluster option "readFromPrimary"'),
    driver: { ...dialect.readParameters(url?.parameters ?? {}), ...url?.settings, ...driver },
  };
}

/** Unknown keys go to the driver, which would ignore a misplaced or misspelt option of ours. */
function refuseStrays(keys: string[], { foreign }: Dialect): void {
  for (const key of keys) {
    const inPool = Object.hasOwn(POOL_OPTIONS, key) ? key : POOL_ALIASES[key];
    let meant = nearest(key, OWN_KEYS);
    if (Object.hasOwn(foreign, key)) meant = foreign[key];
    else if (typeof inPool === 'string') meant = `pool: { ${inPool} }`;
    else if (Object.hasOwn(BALANCER_OPTIONS, key)) meant = `balancer: { ${key} }`;
    if (meant !== undefined) throw badInput(`Cluster has no option "${key}". Did you mean ${meant}?`);
  }
}

function readHosts(hosts: unknown, fallbackPort: number): Plan['hosts'] {
  if (!Array.isArray(hosts) || hosts.length === 0) {
    throw invalid('Cluster option "hosts"', hosts, "a list of one or more, such as [{ host: 'db1', port: 5432 }]");
  }
  const seen = new Set<string>();
  return hosts.map((each, index) => {
    const given = readOptions(`hosts[${index}]`, each, { host: hostName, port, priority: finite });
    const address = { host: text(given.host, `hosts[${index}].host`), port: (given.port as number) ?? fallbackPort };
    if (seen.has(nameOf(address))) throw badInput(`${nameOf(address)} is listed twice. List each host once`);
    seen.add(nameOf(address));
    return { ...address, priority: (given.priority as number) ?? 1 };
  });
}

export function nameOf({ host, port }: Address): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
