/** More settings than this are not kept. */
const LIMIT = 32;

const COMMENTS = /^(?:\s|--.*|\/\*[^!][^]*?\*\/)*/;
/** Anything that may outlast its statement. Most statements are passed over by this test alone. */
const LASTING =
  /(?:^|;|\*\/|\n|\/\*!\d*)\s*(?:set|reset|use|discard|create|prepare|listen|declare|lock|handler|do|load)\b|set_config|advisory_lock|get_lock|:=|into\s+(?:@|temp)/i;
const TRANSIENT = /^set\s+(?:local|transaction|constraints|statement|autocommit)\b/i;
const LOCAL_CONFIG = /set_config\s*\([^()]*,\s*true\s*\)/gi;
const SETTING = /^(?:set|reset|use|discard)\b|^select\s+(?:pg_catalog\.)?set_config\s*\((?![^]*\bfrom\b)/i;
const OPAQUE =
  /^(?:create\s[^(]*\btemp|prepare\s|listen\s|declare\s[^]*\bwith\s+hold|lock\s+tables|handler\s|do\b|load\s|\/\*!)|set_config|advisory_lock|get_lock|@\w+\s*:=|into\s+(?:@|temp)/i;

/** What a statement leaves in its session: nothing, a setting that can be made again, or something that cannot. */
export type Effect = 'none' | 'setting' | 'opaque';

function effectOfOne(text: string): Effect {
  const bare = text.replace(COMMENTS, '').replace(LOCAL_CONFIG, '0');
  if (TRANSIENT.test(bare)) return 'none';
  if (SETTING.test(bare)) return 'setting';
  return OPAQUE.test(bare) ? 'opaque' : 'none';
}

/** Judges by the words alone, so it errs toward `opaque`, and cannot see into functions and procedures. */
export function effectOf(text: string): Effect {
  if (!LASTING.test(text)) return 'none';
  const parts = text.split(';').filter((part) => part.replace(COMMENTS, '') !== '');
  const effects = new Set(parts.map(effectOfOne));
  return effects.size > 1 ? 'opaque' : ([...effects][0] ?? 'none');
}

/** A later statement with the same key undoes an earlier one. */
function keyOf(text: string, values: unknown): string {
  const bare = text.replace(COMMENTS, '').trim().replace(/;$/, '');
  const [, name] =
    /^(?:re)?set\s+(?:session\s+)?(?!characteristics|transaction)([\w.@]+)[^,;]*$/i.exec(bare) ??
    /^select\s+set_config\s*\(\s*'([\w.]+)'[^()]*\)$/i.exec(bare) ??
    [];
  return name?.toLowerCase() ?? `${bare} ${String(values)}`;
}

/** A statement that set something. */
export interface Setting {
  readonly text: string;
  readonly values: unknown;
}

/** What borrowers have left in one connection's session, so that another can be made the same. */
export class SessionSettings {
  /** Whether the session holds nothing but the recorded settings. */
  replayable = true;
  /** In the order in which they took effect. */
  #settings = new Map<string, Setting>();

  /** Whether it is as a new one would be. */
  get isPlain(): boolean {
    return this.replayable && this.#settings.size === 0;
  }

  /** It has been given something that cannot be made again. */
  spoil(): void {
    this.replayable = false;
    this.#settings.clear();
  }

  record({ text, values }: { text: string; values?: unknown }): void {
    const key = keyOf(text, values);
    if (/^\s*discard\s+all\b/i.test(text)) {
      this.replayable = true;
      this.#settings.clear();
    }
    this.#settings.delete(key);
    this.#settings.set(key, { text, values });
    if (this.#settings.size > LIMIT) this.spoil();
  }

  /** What to run to make this session like `model`. `undefined` if it has something that this would not undo. */
  stepsTo(model: SessionSettings): Setting[] | undefined {
    const [own, wanted] = [this.#settings, model.#settings];
    if (!this.replayable || [...own.keys()].some((key) => !wanted.has(key))) return undefined;
    const spell = (settings: Map<string, Setting>): string =>
      [...settings.values()].map(({ text, values }) => `${text} ${String(values)}`).join('\n');
    return spell(own) === spell(wanted) ? [] : [...wanted.values()];
  }
}
