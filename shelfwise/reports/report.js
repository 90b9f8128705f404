// Filters, sorts and pages every table of class "list". Names are only ever compared or set as text.
const PAGE = 20;
const filters = [...document.querySelectorAll("#filters select")];
const collator = new Intl.Collator(undefined, { numeric: true });

function matches(row) {
  return filters.every(({ name, value }) => {
    const own = name === "store" && row.dataset.stores ? JSON.parse(row.dataset.stores) : [row.dataset[name]];
    return value === "" || own[0] === undefined || own.includes(value);
  });
}

function compare(one, other) {
  const [a, b] = [one, other].map((cell) => cell.dataset.value ?? cell.textContent);
  return one.classList.contains("number") ? (Number(a) || 0) - (Number(b) || 0) : collator.compare(a, b);
}

function manage(table) {
  const body = table.tBodies[0];
  const rows = [...body.rows];
  const headings = [...table.tHead.rows[0].cells];
  const footer = document.createElement("p");
  const count = footer.appendChild(document.createElement("span"));
  const more = footer.appendChild(document.createElement("button"));
  footer.className = "quiet footer";
  more.textContent = "Show more";
  table.parentElement.after(footer);
  let most = PAGE;

  function show() {
    const kept = rows.filter(matches);
    body.replaceChildren(...kept.slice(0, most));
    count.textContent = kept.length
      ? `Showing ${Math.min(most, kept.length)} of ${kept.length.toLocaleString()}. `
      : "None for this store and product.";
    more.hidden = kept.length <= most;
  }

  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    button.addEventListener("click", () => {
      const now = heading.getAttribute("aria-sort");
      const falling = now ? now === "ascending" : heading.classList.contains("number");
      headings.forEach((other) => other.removeAttribute("aria-sort"));
      heading.setAttribute("aria-sort", falling ? "descending" : "ascending");
      rows.sort((a, b) => compare(a.cells[column], b.cells[column]) * (falling ? -1 : 1));
      show();
    });
  });
  more.addEventListener("click", () => {
    most *= 5;
    show();
  });
  filters.forEach((filter) => filter.addEventListener("change", show));
  show();
}

function showPictures() {
  document.querySelectorAll("img[data-store]").forEach((picture) => (picture.hidden = !matches(picture)));
}

document.querySelectorAll("table.list").forEach(manage);
filters.forEach((filter) => filter.addEventListener("change", showPictures));
document.getElementById("filters").hidden = false;
