import { BALANCER_READERS, type BalancerOptions, type Policy } from '../balancer/internal.js';
import { badInput, duration, flag, invalid, nearest, period, readOptions, text, without } from '../base/input.js';
import type { Duration, Reader, Readers } from '../base/input.js';
import { POOL_ALIASES, POOL_READERS, type PoolOptions } from '../pool/internal.js';
import type { Dialect, Options } from './config/dialect.js';
import { readEndpoint, type EndpointConfig } from './config/endpoint-config.js';
import { checkedDiscovery, readHosts, type HostAddress, type HostOptions } from './config/host-list.js';
import { overlay, readTarget, readUrl } from './config/connection-target.js';

export type { Dialect, EndpointConfig, HostAddress, HostOptions };
export { nameOf } from './config/host-list.js';

/** The options that both kinds of cluster have, beside their driver's. `C` is the driver's connection. */
export interface CommonClusterOptions<C> {
  /** Starts the names of its pools in debug lines, errors and metrics. Default: generated. */
  name?: string;
  /**
   * The servers, in any order, at most 1,000. A function is asked at the start, every `discoveryInterval`, and while
   * there is no primary. If it fails or gives none, the last list stands.
   */
  hosts?: readonly HostOptions[] | (() => readonly HostOptions[] | PromiseLike<readonly HostOptions[]>);
  /** How often a `hosts` function is asked. Default: 30000 ms. */
  discoveryInterval?: Duration;
  /** The options of each host's pools. They win over the driver's spelling of the same. `min` is 0 by default. */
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
  /** Several hosts accept writes by design. One gets them: the best `priority`, then the first. Default: `false`. */
  multiPrimary?: boolean;
  /** With no use for this long, connections close and checks stop until the next caller. Default: 0 ms, off. */
  sleepAfter?: Duration;
  /** Whether a read is sent to another host when its replica fails or goes silent. Default: `true`. */
  repeatReads?: boolean;
  /** Replicas take turns while their latency is within this of the best; `Infinity` for all. Default: 15 ms. */
  latencyWindow?: Duration;
  /** Whether every read sees this process's earlier writes. Default: `false`. */
  readYourWrites?: boolean;
  /** How long a read that must see a write waits for a replica, before it goes to the primary. Default: 50 ms. */
  catchUpTimeout?: Duration;
}

/** The settings that need nothing but a check. Durations are milliseconds. */
interface Behaviour {
  /** 0 is off. */
  maxLag: number;
  readFromPrimary: boolean;
  multiPrimary: boolean;
  discoveryInterval: number;
  /** 0 is off. */
  sleepAfter: number;
  repeatReads: boolean;
  latencyWindow: number;
  readYourWrites: boolean;
  catchUpTimeout: number;
}

/** A cluster's options, checked, with the defaults filled in. */
export interface ClusterConfig extends EndpointConfig, Behaviour {
  name: string;
  /** Empty when there is `discover`. */
  hosts: HostAddress[];
  /** Asks the `hosts` function. It rejects, saying why, unless the answer is a good list. It has no deadline. */
  discover: (() => Promise<HostAddress[]>) | undefined;
  policy: Omit<Policy, 'name' | 'check' | 'isDown' | 'acquisitionTimeout' | 'maxWaiting'> & Partial<Policy>;
  /** `sslmode=allow`: a connection is tried without TLS, and then with `driver.ssl`. */
  tlsFallback: boolean;
}

/** A duration whose 0 and `Infinity` mean just that. */
const span: Reader<number> = (value, name) => (Number(value) === Infinity ? Infinity : duration(value, name));

const BEHAVIOUR: Readers<Behaviour> = {
  maxLag: duration,
  readFromPrimary: flag,
  multiPrimary: flag,
  discoveryInterval: period,
  sleepAfter: duration,
  repeatReads: flag,
  latencyWindow: span,
  readYourWrites: flag,
  catchUpTimeout: span,
};
const DEFAULTS: Behaviour = {
  maxLag: 0,
  readFromPrimary: true,
  multiPrimary: false,
  discoveryInterval: 30_000,
  sleepAfter: 0,
  repeatReads: true,
  latencyWindow: 15,
  readYourWrites: false,
  catchUpTimeout: 50,
};
const OWN_KEYS = ['name', 'hosts', 'pool', 'balancer', ...Object.keys(BEHAVIOUR)];
const POOL_OPTIONS = without(POOL_READERS, 'name', 'create', 'destroy', 'events');
const BALANCER_OPTIONS = without(BALANCER_READERS, 'name', 'check', 'isDown');
/** Our names that other pools have too. */
const COMMON_NAMES = [
  'name',
  'pool',
  'min',
  'max',
  'minIdle',
  'idleTimeout',
  'maxLifetime',
  'maxUses',
  'keepAliveInterval',
];
const LOGIN_KEYS = ['host', 'port', 'user', 'password', 'database', 'ssl', 'stream'];

let unnamed = 0;

/** The options that are set. */
function entriesOf(options: unknown, what: string): Options {
  if (options === undefined || options === null) return {};
  if (typeof options !== 'object' || Array.isArray(options)) throw invalid(what, options, 'a URL or an object');
  const given: Options = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined));
  // The `options` of a pg.Pool hide it from enumeration.
  if ('password' in options && options.password !== undefined) given.password = options.password;
  return given;
}

function pick(options: Options, test: (key: string) => boolean): Options {
  return Object.fromEntries(Object.entries(options).filter(([key]) => test(key)));
}

/** Checks the arguments of `createCluster`. An option wins over the same part of the URL. */
export function readPlan(dialect: Dialect, first: unknown, second: unknown): ClusterConfig {
  // Most likely a variable that is not set.
  if (first === '' || ((first ?? second ?? null) === null && dialect.environment === undefined)) {
    throw invalid('The argument of createCluster', first, 'a URL or an object with hosts');
  }
  const given = entriesOf(typeof first === 'string' ? second : (first ?? second), 'The argument of createCluster');
  const { name, hosts, pool, balancer, [dialect.urlOption]: urlOption, ...rest } = given;
  const url = readUrl(dialect, typeof first === 'string' ? first : urlOption);
  const stray = Object.keys(url?.parameters ?? {}).find((key) => OWN_KEYS.includes(key) && !COMMON_NAMES.includes(key));
  if (stray) {
    throw badInput(`Bad database URL: ${stray} is an option of createCluster(url, options), and not a parameter`);
  }
  const behaviour = readOptions(
    'Cluster',
    pick(rest, (key) => OWN_KEYS.includes(key)),
    BEHAVIOUR,
  );
  const target = readTarget(
    dialect,
    url,
    pick(rest, (key) => !OWN_KEYS.includes(key) && isForDriver(key, dialect)),
  );

  const ownPool = readOptions('pool', pool, POOL_OPTIONS, POOL_ALIASES);
  const ownPolicy = readOptions('balancer', balancer, { ...BALANCER_OPTIONS, checkInterval: period });
  const { acquisitionTimeout, maxWaiting } = { ...ownPool, ...ownPolicy };
  const endpoint = readEndpoint(dialect, target.options, { pool: ownPool, acquisitionTimeout, maxWaiting });
  const asked = typeof hosts === 'function';
  return {
    ...endpoint,
    ...DEFAULTS,
    ...behaviour,
    name: name === undefined ? `cluster-${++unnamed}` : text(name, 'Cluster option "name"'),
    hosts: asked ? [] : hosts == null ? readHosts(target.hosts(), dialect.port) : readHosts(hosts, target.port()),
    discover: asked ? checkedDiscovery(hosts as () => unknown, target.port()) : undefined,
    policy: {
      ...{ checkInterval: 500, checkTimeout: 1000, fall: 2, rise: 2, revokeAfter: 5000 },
      ...{ whenDown: 'wait', overflow: false, failback: true, maxWaiting },
      acquisitionTimeout: endpoint.pool.acquisitionTimeout as number | undefined,
      ...ownPolicy,
    },
    tlsFallback: target.tlsFallback,
  };
}

/**
 * Unknown keys go to the driver, which would ignore a misplaced or misspelt option of ours, so that is refused. One
 * that may be meant for some other pool only gets a warning, since the program runs with it on the driver's.
 */
function isForDriver(key: string, { foreign, pool }: Dialect): boolean {
  if (LOGIN_KEYS.includes(key) || pool?.keys.includes(key)) return true;
  const alias = Object.hasOwn(POOL_ALIASES, key) ? POOL_ALIASES[key] : undefined;
  const inPool = Object.hasOwn(POOL_OPTIONS, key) ? key : alias;
  let meant = nearest(key, OWN_KEYS);
  if (Object.hasOwn(foreign, key)) meant = foreign[key];
  else if (inPool !== undefined) meant = `pool: { ${inPool} }`;
  else if (Object.hasOwn(BALANCER_OPTIONS, key)) meant = `balancer: { ${key} }`;
  if (meant === undefined) return true;
  const problem = `Cluster has no option "${key}". Did you mean ${meant}?`;
  const common = alias !== undefined || COMMON_NAMES.includes(key) || COMMON_NAMES.includes(meant);
  if (pool === undefined || !common) throw badInput(problem);
  process.emitWarning(`${problem} It has no effect, as on the driver's own pool`, { code: 'SPILLWAY_UNUSED_OPTION' });
  return false;
}

/**
 * For `driverFor`: the options of a library's pool or connection (an object, a URL or nothing), laid over the
 * cluster's. Addresses, credentials, the database and TLS stay the cluster's, and no key is refused.
 */
export function readLibraryOptions(
  dialect: Dialect,
  cluster: ClusterConfig,
  options: unknown,
): EndpointConfig & { reader: boolean } {
  const source = typeof options === 'string' ? { [dialect.urlOption]: options } : options;
  const { [dialect.urlOption]: urlOption, ...given } = entriesOf(source, "The argument of the driver's constructor");
  const url = readUrl(dialect, urlOption);
  const withheld = [...LOGIN_KEYS, ...(dialect.loginKeys ?? []), dialect.socketOption, ...OWN_KEYS];
  const laid = pick(overlay(dialect.readParameters(url?.parameters ?? {}), given), (key) => !withheld.includes(key));
  const reader = given.host === 'reader' || url?.hosts[0]?.host === 'reader';
  return { ...readEndpoint(dialect, laid, { pool: {} }, cluster), reader };
}
