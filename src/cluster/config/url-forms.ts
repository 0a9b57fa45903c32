import { isTlsMode, MODE_PARAMETERS } from './url-tls.js';

/** A URL in pieces. `parameters` are decoded, and the rest is not. */
export interface UrlParts {
  authority: string;
  /** Without its leading slash. */
  path: string;
  parameters: Array<[string, string]>;
}

/** A URL that has one of these schemes is in the wrong variable. */
const OTHER_SERVICES = /^(https?|wss?|file|prisma|rediss?|mongodb|sqlite3?|sqlserver|mssql|amqps?|jdbc)(\+|$)/;

/** With an empty value, these are as good as absent. */
const NEVER_EMPTY = /^(host|port|user|password|dbname|ssl.+)$/i;

/** Takes off the spaces and quotes that some `.env` loaders leave. */
export function unwrap(text: string): string {
  const [, , quoted] = /^(["'`])(.*)\1$/s.exec(text.trim()) ?? /^([“‘])(.*)[”’]$/s.exec(text.trim()) ?? [];
  return (quoted ?? text).trim();
}

/**
 * Splits a URL as `URL` does, which both drivers use. Gives nothing for one that is best left to the strict reader to
 * refuse: its scheme is another service's, or a stray character has pushed part of its password out of place.
 */
export function splitUrl(url: string, otherSchemes: RegExp): UrlParts | undefined {
  const pattern = /^(?:([a-z][a-z\d+.-]*):)?(?:\/\/([^/?#]*)|(?=\/))(?:\/([^?#]*))?(?:\?([^#]*))?(#.*)?$/i;
  const match = pattern.exec(url.replace(/[\t\r\n]/g, ''));
  if (match === null) return undefined;
  const [, scheme = '', authority = '', path, query = '', fragment = ''] = match;
  if ([OTHER_SERVICES, otherSchemes].some((names) => names.test(scheme.toLowerCase()))) return undefined;
  // What follows the real end of the password is a host, and then a port or a database.
  if (authority.includes(':') && /@[\w.,-]+(:\d|\/)/.test(`${path ?? query} ${fragment}`)) return undefined;

  // A + in a password stands for itself.
  const pairs = query.split('&').map((pair) => (pair.startsWith('password=') ? pair.replaceAll('+', '%2B') : pair));
  const parameters = [...new URL(`x:?${pairs.join('&')}&`).searchParams].filter(([name]) => /^[\w-]+$/.test(name));
  return { authority, path: path ?? '', parameters };
}

/** Keeps one parameter of each name, except for `host` and `port`, which make lists. */
export function distinct(parts: UrlParts, keep: 'first' | 'last'): UrlParts {
  const chosen = new Map(
    (keep === 'last' ? parts.parameters : [...parts.parameters].reverse()).map((each) => [each[0], each]),
  );
  const parameters = parts.parameters.filter((each) => /^(host|port)$/.test(each[0]) || chosen.get(each[0]) === each);
  return { ...parts, parameters };
}

/** Writes the strict form. `unknownSsl` stands in for a value of `ssl` that is neither a mode nor a JSON object. */
export function joinUrl(scheme: string, parts: UrlParts, unknownSsl: (value: string) => string): string {
  const query = parts.parameters
    .filter(([name, value]) => value !== '' || !NEVER_EMPTY.test(name))
    .map(([name, value]) => {
      if (MODE_PARAMETERS.includes(name.toLowerCase()) && !isTlsMode(value)) {
        if (name.toLowerCase() !== 'ssl') value = 'verify-full';
        else if (!/^\s*\{/.test(value)) value = value === '' ? 'false' : unknownSsl(value);
      }
      return `${name}=${encodeURIComponent(value)}`;
    });
  return `${scheme}://${parts.authority}/${parts.path.replace(/[@/]/g, encodeURIComponent)}?${query.join('&')}`;
}
