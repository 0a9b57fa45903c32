import { badInput, port as readPort, text } from '../../base/input.js';
import { isBlank, type Dialect, type Options } from './dialect.js';
import { hostOrPath, type HostOptions } from './host-list.js';
import { parseUrl, type ParsedUrl } from './url.js';

/** Where a cluster is and how to log in, from its options, its URL and the environment, in that order. */
export interface Target {
  /** Not asked for when there is a `hosts` option. */
  hosts(): HostOptions[] | undefined;
  /** The port of an entry of `hosts` that has none. */
  port(): number;
  /** The driver's options, those of its pool included. */
  options: Options;
  tlsFallback: boolean;
}

/** Reads a URL in any form that the driver takes. */
export function readUrl(dialect: Dialect, source: unknown): ParsedUrl | undefined {
  if (isBlank(source)) return undefined;
  const url = text(source, 'The database URL');
  if (/[\0\uFFFD]/.test(url))
    throw badInput('Bad database URL: it has bytes that are not UTF-8 text. Save its file as UTF-8');
  return parseUrl(dialect.normalizeUrl?.(url) ?? url, dialect.schemes);
}

/** `over` laid on `under`, but for what an unset variable has left blank. */
export function overlay(under: Options, over: Options): Options {
  const kept = Object.entries(over).filter(([key, value]) => !isBlank(value) || !Object.hasOwn(under, key));
  return { ...under, ...Object.fromEntries(kept) };
}

function splitPorts(ports: unknown, name: string): Array<number | undefined> | undefined {
  if (isBlank(ports) || ports === 0) return undefined;
  const list: unknown[] = typeof ports === 'string' ? ports.split(',') : [ports];
  return list.map((each) => (each === '' ? undefined : readPort(each, name)));
}

function splitHosts(hosts: unknown, name: string): string[] | undefined {
  if (isBlank(hosts)) return undefined;
  return hostOrPath(hosts, name)
    .split(',')
    .map((each) => each.trim());
}

/** One port serves every host, and a list has one for each. */
function portAt(ports: Array<number | undefined> | undefined, index: number, hosts: number): number | undefined {
  if (ports === undefined || ports.length === 1) return ports?.[0];
  if (ports.length !== hosts) throw badInput(`There are ${ports.length} ports. Give one, or one for each host`);
  return ports[index];
}

export function readTarget(dialect: Dialect, url: ParsedUrl | undefined, given: Options): Target {
  const {
    host: defaultHost = dialect.host,
    port: defaultPort,
    tlsFallback,
    ...defaults
  } = dialect.environment?.() ?? {};
  const { host, port, ...rest } = given;
  const fromUrl = { ...dialect.readParameters(url?.parameters ?? {}), ...url?.settings };
  const { [dialect.socketOption ?? '']: socket, ...options } = { ...defaults, ...overlay(fromUrl, rest) };
  const ports = splitPorts(port, 'Cluster option "port"');

  const hosts = (): HostOptions[] | undefined => {
    // A path may have a comma or an @ in it.
    const path = [socket, String(host).startsWith('/') && host].find((each) => each);
    const named = path ? [text(path, 'The path of the socket')] : splitHosts(host, 'Cluster option "host"');
    const inUrl = url?.hosts.some((each) => each.host !== '') ? url.hosts : undefined;
    const listed =
      named?.map((name) => ({ host: name, port: url?.hosts[0]?.port })) ??
      inUrl ??
      splitHosts(defaultHost, 'The host in the environment')?.map((name) => ({
        host: name,
        port: url?.hosts[0]?.port,
      })) ??
      url?.hosts;
    return listed?.map((each, index) => {
      // A name that has a port of its own, as it would in a URL, can mean nothing else.
      const [, name = each.host, own] = /^([^:/]+):(\d+)$/.exec(each.host) ?? [];
      const common = (): number | undefined =>
        portAt(ports, index, listed.length) ??
        each.port ??
        portAt(splitPorts(defaultPort, 'The port in the environment'), index, listed.length);
      return { host: name || 'localhost', port: own ?? common() };
    });
  };

  // It goes with the `ssl` that won.
  const fallback = options.ssl === defaults.ssl ? tlsFallback : options.ssl === url?.settings.ssl && url?.tlsFallback;
  return { hosts, port: () => portAt(ports, 0, 1) ?? dialect.port, options, tlsFallback: fallback === true };
}
