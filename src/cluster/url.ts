import { readFileSync } from 'node:fs';
import { isIPv6 } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { badInput } from '../base/input.js';

/** The parts of a database URL, decoded. */
export interface ParsedUrl {
  hosts: Array<{ host: string; port: number | undefined }>;
  /** `user`, `password`, `database` and `ssl`, where the URL has them. */
  settings: Record<string, unknown>;
  /** The other query parameters. */
  parameters: Record<string, string>;
}

/** No error quotes the URL: with one stray character, a piece of the password is in any part of it. */
function badUrl(problem: string): TypeError {
  return badInput(`Bad database URL: ${problem}. If the user or password has any of @ / ? # %, percent-encode it`);
}

function decode(text: string, part: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw badUrl(`the ${part} has a % that is not followed by a character code`);
  }
}

/** Reads `scheme://user:password@host:port,host:port/database?name=value`, which `URL` cannot for its commas. */
export function parseUrl(url: string, schemes: readonly string[]): ParsedUrl {
  const match = /^([a-z][a-z\d+]*):\/\/([^/?#]*)(?:\/([^?#]*))?(?:\?([^#]*))?(#.*)?$/is.exec(url.trim());
  if (match === null || !schemes.includes(match[1]!.toLowerCase())) {
    throw badInput(`Bad database URL: the scheme must be ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`);
  }
  const [, , authority = '', path = '', query = '', fragment] = match;
  if (match[3] === undefined && query.includes('@'))
    throw badUrl('it has an @ after a ?, and no database name before that');
  if (fragment !== undefined) throw badUrl('it has a # part');
  if (/[@/]/.test(path)) throw badUrl('the database name has an @ or a /');

  const { host, port, user, password, dbname, ...parameters } = parseQuery(query);
  const at = authority.lastIndexOf('@');
  const [name = '', ...secret] = authority.slice(0, Math.max(0, at)).split(':');
  const settings = {
    user: user ?? decode(name, 'user'),
    password: password ?? decode(secret.join(':'), 'password'),
    database: dbname ?? decode(path, 'database name'),
    ssl: takeTls(parameters),
  };
  const inAuthority = authority
    .slice(at + 1)
    .split(',')
    .map(parseHost);
  const inQuery = host?.split(',').map((each, index, all) => parseHost(isIPv6(each) ? `[${each}]` : each, index, all));
  const listed = inQuery ?? inAuthority;
  const ports = port?.split(',').map(parsePort) ?? (inAuthority.length === 1 ? [inAuthority[0]!.port] : [undefined]);
  if (ports.length > 1 && ports.length !== listed.length)
    throw badInput('Bad database URL: give one port, or one for each host');
  const hosts = listed.map((each, index) => ({ ...each, port: each.port ?? ports[ports.length === 1 ? 0 : index] }));
  const present = Object.entries(settings).filter(([, value]) => value !== '' && value !== undefined);
  return { hosts, settings: Object.fromEntries(present), parameters };
}

function parseQuery(query: string): Record<string, string> {
  const parameters = new Map<string, string>();
  for (const [index, pair] of query
    .split('&')
    .filter((each) => each !== '')
    .entries()) {
    const part = `query parameter ${index + 1}`;
    const [, spelling, raw = ''] = /^([\w-]+)=(.*)$/s.exec(pair) ?? [];
    if (spelling === undefined) throw badUrl(`${part} is not of the form name=value`);
    // Passed over for its capitals, an sslMode would leave the connection in the clear.
    const name = /^ssl/i.test(spelling) ? spelling.toLowerCase() : spelling;
    // A + is a space as URLSearchParams writes it, but a password's is more likely meant as it stands.
    const value = decode(name === 'password' ? raw : raw.replaceAll('+', ' '), part);
    const adds = (name === 'host' || name === 'port') && parameters.has(name);
    parameters.set(name, adds ? `${parameters.get(name)},${value}` : value);
  }
  return Object.fromEntries(parameters);
}

function parseHost(text: string, index: number, all: string[]): ParsedUrl['hosts'][number] {
  if (text === '' && all.length === 1) return { host: 'localhost', port: undefined };
  const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^\s:[\]]+))(?::([^:]*))?$/.exec(text.trim()) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined) throw badUrl(`host ${index + 1} is not of the form name, name:port or [IPv6 address]:port`);
  return { host: decode(host, `name of host ${index + 1}`), port: parsePort(port ?? '', index) };
}

function parsePort(text: string, index: number): number | undefined {
  if (text === '') return undefined;
  if (/^\d+$/.test(text) && Number(text) > 0 && Number(text) < 65_536) return Number(text);
  throw badUrl(`the port of host ${index + 1} is not a number from 1 to 65535`);
}

/** Every mode that asks for TLS verifies the certificate and the name, as it does in `pg`, except `no-verify`. */
const TLS_MODES: Record<string, false | ConnectionOptions> = {
  ...Object.fromEntries(['disable', 'disabled', 'allow', 'false', '0'].map((mode) => [mode, false])),
  ...Object.fromEntries(['prefer', 'preferred', 'require', 'required', 'true', '1'].map((mode) => [mode, {}])),
  ...Object.fromEntries(['verify-ca', 'verify-full', 'verify-identity'].map((mode) => [mode, {}])),
  'no-verify': { rejectUnauthorized: false },
};
const TLS_FILES = { sslrootcert: 'ca', sslcert: 'cert', sslkey: 'key' };

/** Takes the TLS parameters out of `parameters`, and gives the `ssl` option that they come to. */
function takeTls(parameters: Record<string, string>): false | ConnectionOptions | undefined {
  const take = (name: string): string | undefined => {
    const value = parameters[name];
    delete parameters[name];
    return value;
  };
  let ssl: false | ConnectionOptions | undefined;
  for (const name of ['ssl', 'ssl-mode', 'sslmode']) {
    const mode = take(name);
    if (mode === undefined) continue;
    const key = mode.toLowerCase().replace('_', '-');
    ssl =
      name === 'ssl' && mode.startsWith('{')
        ? parseJson(mode)
        : Object.hasOwn(TLS_MODES, key)
          ? TLS_MODES[key]
          : undefined;
    if (ssl === undefined)
      throw badInput(`Bad database URL: ${name} must be disable, require, verify-full or no-verify`);
  }
  for (const [name, option] of Object.entries(TLS_FILES)) {
    const file = take(name);
    if (file === undefined || ssl === false) continue;
    try {
      ssl = { ...ssl, ...(file === 'system' ? {} : { [option]: readFileSync(file, 'utf8') }) };
    } catch (error) {
      throw badInput(`Bad database URL: the file of ${name} cannot be read (${(error as { code?: string }).code})`);
    }
  }
  return ssl && { ...ssl };
}

/** A value as mysql2 reads it from a URL; `undefined` if it is no JSON. */
export function parseJson<V>(text: string): V | undefined {
  try {
    return JSON.parse(text) as V;
  } catch {
    return undefined;
  }
}
