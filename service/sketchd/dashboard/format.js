const digits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

export function number(value) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size === 0) return "0";
  const extreme = size < 1e-3 || size >= 1e9;
  const text = extreme ? value.toExponential(1).replace("e+", "e") : (size < 1e4 ? digits : compact).format(value);
  return text.replaceAll("-", "−");
}

export const count = (value) => value.toLocaleString("en");

export const percent = (share, precision = 3) => (share > 0 && share < 1e-4 ? "under 0.01%" : `${number(Number((100 * share).toPrecision(precision)))}%`);

export function bytes(size) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${number(size / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** A quoted CSV cell that a spreadsheet will not run as a formula. */
export const csvText = (text) => `"${text.replace(/^(?=[=+\-@\t\r])/, "'").replaceAll('"', '""')}"`;
