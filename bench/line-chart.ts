import { svg } from './chart.js'
import { whole } from './harness.js'

export interface LineChart {
  readonly title: string
  readonly xLabel: string
  readonly yLabel: string
  /** Drawn as a dotted line across the chart. */
  readonly limit: { name: string; y: number }
  readonly lines: { name: string; ours: boolean; points: { x: number; y: number }[] }[]
}

const [WIDTH, HEIGHT] = [800, 340]
const PLOT = { left: 70, right: 570, top: 44, bottom: 290 }
const OURS = 'stroke="#2563eb" stroke-width="3"'
/** The peers' lines may lie on one another, so they differ in pattern as well as shade. */
const PEERS = [
  'stroke="#b6bec9" stroke-width="3"',
  'stroke="#4b5563" stroke-width="2" stroke-dasharray="6 5"',
]

/** Round values from zero to the first at or past `most`. */
function ticksTo(most: number): number[] {
  const power = 10 ** Math.floor(Math.log10(most / 6))
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => most / size <= 8)!
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, index) => index * step)
}

/** Both axes start at zero, and so does each line. */
export function drawLines({ title, xLabel, yLabel, limit, lines }: LineChart): string {
  const { left, right, top, bottom } = PLOT
  const all = lines.flatMap(({ points }) => points)
  const xTicks = ticksTo(Math.max(...all.map(({ x }) => x)))
  const yTicks = ticksTo(Math.max(limit.y, ...all.map(({ y }) => y)))
  const xOf = (x: number): number => Math.round(left + ((right - left) * x) / xTicks.at(-1)!)
  const yOf = (y: number): number => Math.round(bottom - ((bottom - top) * y) / yTicks.at(-1)!)
  const across = (y: number, style: string): string => `<path d="M${left} ${yOf(y)}H${right}" ${style}/>`

  const drawn = lines.flatMap(({ name, ours, points }, index) => {
    const style = ours ? OURS : PEERS[index % PEERS.length]!
    const legendY = top + 10 + 22 * (lines.length - 1 - index)
    const corners = [{ x: 0, y: 0 }, ...points].map(({ x, y }) => `${xOf(x)},${yOf(y)}`)
    return [
      `<polyline points="${corners.join(' ')}" fill="none" stroke-linejoin="round" ${style}/>`,
      ...points.map(({ x, y }) => `<circle cx="${xOf(x)}" cy="${yOf(y)}" r="2" ${style}/>`),
      `<path d="M${right + 14} ${legendY}h24" ${style}/>`,
      `<text x="${right + 44}" y="${legendY + 4}"${ours ? ' font-weight="600"' : ''}>${name}</text>`,
    ]
  })
  return svg(title, WIDTH, HEIGHT, [
    `<text x="16" y="24" font-size="14" font-weight="600">${title}</text>`,
    ...yTicks.flatMap((y) => [
      across(y, 'stroke="#e5e7eb"'),
      `<text x="${left - 8}" y="${yOf(y) + 4}" text-anchor="end">${whole(y)}</text>`,
    ]),
    ...xTicks.map((x) => `<text x="${xOf(x)}" y="${bottom + 18}" text-anchor="middle">${whole(x)}</text>`),
    across(limit.y, 'stroke="#6b7280" stroke-dasharray="2 3"'),
    `<text x="${left + 4}" y="${yOf(limit.y) - 5}" fill="#6b7280">${limit.name}</text>`,
    `<text x="${(left + right) / 2}" y="${bottom + 38}" text-anchor="middle">${xLabel}</text>`,
    `<text transform="translate(24 ${(top + bottom) / 2}) rotate(-90)" text-anchor="middle">${yLabel}</text>`,
    ...drawn,
  ])
}
