import type { Call } from './worker';

/** One client's calls, and when the fault began and ended. */
interface Row {
  name: string;
  trace: { calls: Call[]; faultAt: number; restoredAt: number };
}

const [LEFT, TOP, WIDTH, GAP, HEIGHT, PITCH] = [140, 46, 330, 24, 66, 82];
/** The milliseconds that one bar covers, and that are shown before a fault and after it. */
const [STEP, BEFORE, AFTER] = [100, 700, 1800];
const [OURS, PEER, FAILED] = ['#1769aa', '#7c858f', '#c62828'];

/** From 1 ms to 10 s. */
const heightOf = (ms: number): number => Math.round((HEIGHT * Math.min(4, Math.max(0.1, Math.log10(ms)))) / 4);

function drawTrace({ name, trace: { calls, faultAt, restoredAt } }: Row, left: number, floor: number): string[] {
  const [from, to] = [faultAt - BEFORE, restoredAt + AFTER];
  const x = (time: number): number => Math.round(10 * (left + (WIDTH * (time - from)) / (to - from))) / 10;
  const box = (start: number, end: number, height: number, fill: string): string =>
    `<path d="M${x(start)} ${floor}v-${height}H${x(end)}v${height}" fill="${fill}"/>`;
  const parts = [box(faultAt, restoredAt, HEIGHT, '#fdf0d5')];
  for (const ms of [1, 10, 100, 1000])
    parts.push(`<path d="M${left} ${floor - heightOf(ms)}h${WIDTH}" stroke="#ddd"/>`);
  for (let time = from; time < to; time += STEP) {
    const started = calls.filter(({ sent }) => sent >= time && sent < time + STEP);
    const slowest = Math.max(0, ...started.map(({ sent, at, error }) => (error ? Infinity : at - sent)));
    const fill = slowest === Infinity ? FAILED : name.startsWith('spillway') ? OURS : PEER;
    parts.push(box(time, time + STEP, heightOf(slowest), fill));
  }
  return parts;
}

/** An SVG with a row for each client and a column for each fault, of the slowest read in each tenth of a second. */
export function drawChart(panels: Record<string, Row[]>): string {
  const parts: string[] = [];
  const text = (x: number, y: number, content: string, more = '') =>
    parts.push(`<text x="${x}" y="${y}" ${more}>${content}</text>`);
  const floorOf = (index: number): number => TOP + HEIGHT + index * PITCH - 12;
  const [first] = Object.values(panels);
  for (const [index, { name }] of first.entries()) {
    text(10, floorOf(index) - HEIGHT / 2 + 4, name.replace('pg.Pool behind ', ''), 'font-weight="bold"');
    for (const [label, ms] of Object.entries({ '10 ms': 10, '100 ms': 100, '1 s': 1000 }))
      text(LEFT - 6, floorOf(index) - heightOf(ms) + 4, label, 'text-anchor="end" font-size="10" fill="#555"');
  }
  for (const [column, [title, rows]] of Object.entries(panels).entries()) {
    const left = LEFT + column * (WIDTH + GAP);
    const { faultAt, restoredAt } = rows[0].trace;
    text(left, 22, `${title} for ${Math.round((restoredAt - faultAt) / 1000)} s`, 'font-weight="bold"');
    for (const [index, row] of rows.entries()) parts.push(...drawTrace(row, left, floorOf(index)));
  }
  const bottom = floorOf(first.length - 1) + 24;
  const red = `<tspan fill="${FAILED}">Red: a read failed or was never answered.</tspan>`;
  text(10, bottom, `The slowest read begun in each 0.1 s, on a log scale. Shaded: the fault. ${red}`, 'fill="#555"');
  const size = `width="${LEFT + 2 * WIDTH + GAP + 16}" height="${bottom + 12}"`;
  const frame = `xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12"`;
  return `<svg ${frame}>\n<rect width="100%" height="100%" fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`;
}
