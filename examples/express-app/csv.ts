/**
 * Where a spreadsheet could see a formula begin. That is not only the start of the text: one that splits
 * on semicolons or tabs ignores our quotes, and starts a cell after each of those and each line break.
 */
const BEFORE_FORMULA = /(?<=^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])/g

/** One line of CSV. Numbers stay numbers, and text stays text. */
export function csvLine(cells: (string | number)[]): string {
  return `${cells.map((cell) => (typeof cell === 'number' ? cell : quote(cell))).join(',')}\r\n`
}

function quote(text: string): string {
  return `"${text.replace(BEFORE_FORMULA, "'").replaceAll('"', '""')}"`
}
