import { whole } from './harness.js'

export interface Panel {
  readonly title: string
  readonly place: string
  readonly bars: { name: string; value: number; ours: boolean }[]
}

const LABELS = 170
const PANEL = 200
const LONGEST_BAR = 135
const BAR = 20
const HEADING = 44

function drawRow(panels: Panel[], top: number): string[] {
  const y = (index: number): number => top + HEADING + index * BAR
  const names = panels[0]!.bars.map(
    ({ name, ours }, index) =>
      `<text x="${LABELS - 10}" y="${y(index) + 12}" text-anchor="end"${ours ? ' font-weight="600"' : ''}>${name}</text>`,
  )
  const drawn = panels.flatMap(({ title, bars }, column) => {
    const x = LABELS + column * PANEL
    const most = Math.max(...bars.map(({ value }) => value))
    const shapes = bars.flatMap(({ value, ours }, index) => {
      const width = Math.round((value / most) * LONGEST_BAR)
      return [
        `<rect x="${x}" y="${y(index)}" width="${width}" height="${BAR - 5}" rx="2" fill="${ours ? '#2563eb' : '#b6bec9'}"/>`,
        `<text x="${x + width + 5}" y="${y(index) + 12}">${whole(value)}</text>`,
      ]
    })
    return [`<text x="${x}" y="${top + HEADING - 8}" font-weight="600">${title}</text>`, ...shapes]
  })
  const heading = `<text x="16" y="${top + 12}" font-size="14" font-weight="600">${panels[0]!.place}: calls per second</text>`
  return [heading, ...names, ...drawn]
}

/** Rows of bar charts. Each chart has a scale of its own, from zero. */
export function drawChart(rows: Panel[][]): string {
  const rowHeight = HEADING + rows[0]![0]!.bars.length * BAR + 20
  const [width, height] = [LABELS + rows[0]!.length * PANEL, 16 + rows.length * rowHeight]
  const shapes = rows.flatMap((panels, row) => drawRow(panels, 16 + row * rowHeight))
  return svg('Throughput of pg-ambient and its peers', width, height, shapes)
}

export function svg(title: string, width: number, height: number, shapes: string[]): string {
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" height="${height}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#1f2937">`,
    `<title>${title}</title>`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    ...shapes,
    '</svg>\n',
  ].join('\n')
}
