/**
 * What a statement leaves in its session: nothing; something for the next statement only; a setting that can be made
 * again; or something that cannot.
 */
export type Effect = 'none' | 'next' | 'setting' | 'opaque';

/** Anything that may outlast its statement. Most statements are passed over by this test alone. */
const LASTING =
  /(?:^|;|\*\/|\n|\/\*M?!\d*)[^\S\n]*(?:set|reset|use|discard|create|prepare|listen|declare|lock|handler|do|load)\b|set_config|advisory_lock|get_lock|:=|into\s+(?:@|temp)/i;
/** A comment, other than one that MySQL runs, or else a quoted text or name. */
const NOT_WORDS =
  /(--.*|(?:^|(?<=\n))#\s.*|\/\*(?!M?!)[^]*?\*\/)|'[^']*'|"[^"]*"|`[^`]*`|(\$(?:[a-z_]\w*)?\$)[^]*?\2/gi;

const NEXT = /^set\s+transaction\b/i;
const TRANSIENT = /^set\s+(?:local|constraints|statement|autocommit)\b/i;
const LOCAL_CONFIG = /set_config\s*\((?:[^()]|\([^()]*\))*,\s*true\s*\)/gi;
const SETTING = /^(?:set|reset|use|discard)\b|^select\s+(?:pg_catalog\.)?set_config\s*\(/i;
/** In a setting: what may give another value the next time, or is about more than the session. */
const UNREPEATABLE =
  /\b(?!set_config|concat|replace|cast|select)\w+\s*\(|\b(?:from|current_\w+|localtime\w*)\b|=[^,]*(?<![@.\w])(?!@@(?:session\.)?sql_mode)@|^(?:re)?set\s+(?:@@)?(?:global|persist|password|master|slave|replica)|^set\s+default\s+role/i;
const OPAQUE =
  /^(?:create\s[^(]*\b(?:pg_)?temp|prepare\s|listen\s|declare\s[^]*\bwith\s+hold|lock\s+table[^]*\b(?:read|write)\b|handler\s|do\b|load\s|\/\*M?!)|set_config|advisory_lock|get_lock|@[\w.$?]+\s*:=|into\s+(?:@|temp)/i;

/** The statements in `text`, without comments, and with `?` for whatever is quoted. */
export function wordsOf(text: string): string[] {
  // Whether a backslash escapes a quote depends on the server, so then every word counts.
  const keepsQuoted = /\\['"]/.test(text);
  const words = text.replace(NOT_WORDS, (match, comment) => (comment ? ' ' : keepsQuoted ? match : '?'));
  return words.split(';').flatMap((part) => part.trim() || []);
}

function effectOfOne(words: string): Effect {
  const bare = words.replace(LOCAL_CONFIG, '0');
  if (NEXT.test(bare)) return 'next';
  if (TRANSIENT.test(bare)) return 'none';
  if (SETTING.test(bare)) return UNREPEATABLE.test(bare) ? 'opaque' : 'setting';
  return OPAQUE.test(bare) ? 'opaque' : 'none';
}

/** Judges by the words alone, so it errs toward `opaque`, and cannot see into functions and procedures. */
export function effectOf(text: string): Effect {
  if (!LASTING.test(text)) return 'none';
  const effects = wordsOf(text).map(effectOfOne);
  if (effects.every((effect) => effect === 'none' || effect === 'next')) return effects.at(-1) ?? 'none';
  return effects.every((effect) => effect === 'setting') ? 'setting' : 'opaque';
}
