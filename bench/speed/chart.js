const ROW = 17;
const LEFT = 130;
const SPAN = 470;

const colorOf = (name) => (/^(Pool|Balancer)/.test(name) ? '#1769aa' : name === 'floor' ? '#c9ced4' : '#7c858f');

/** An SVG of bars from `{ workload: { contender: cycles per second } }`. Each workload has its own scale. */
export function drawChart(results, caption) {
  const parts = [];
  let y = 26;
  parts.push(`<text x="12" y="${y}" font-size="15" font-weight="bold">Millions of loans per second</text>`);
  for (const [workload, rates] of Object.entries(results)) {
    parts.push(`<text x="12" y="${(y += 28)}" font-weight="bold">${workload}</text>`);
    const most = Math.max(...Object.values(rates));
    for (const [name, rate] of Object.entries(rates)) {
      const width = Math.max(1, Math.round((rate / most) * SPAN));
      parts.push(
        `<text x="${LEFT - 8}" y="${(y += ROW)}" text-anchor="end">${name}</text>`,
        `<rect x="${LEFT}" y="${y - 11}" width="${width}" height="13" fill="${colorOf(name)}"/>`,
        `<text x="${LEFT + width + 6}" y="${y}">${(rate / 1e6).toFixed(2)}</text>`,
      );
    }
  }
  parts.push(`<text x="12" y="${(y += 28)}" fill="#555">${caption}</text>`);
  const frame = `xmlns="http://www.w3.org/2000/svg" width="660" height="${y + 14}" font-family="sans-serif" font-size="12"`;
  return `<svg ${frame}>\n<rect width="100%" height="100%" fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`;
}
