"use strict";
// Sorting and searching for the table of groups, which is complete in the page without this.
// Its rows stay hidden while they load: laying out 10,000 of them as they arrive takes many seconds.
document.documentElement.className = "loading";
document.addEventListener("DOMContentLoaded", () => {
  const AT_FIRST = 200;
  const [table, search, count, more] = ["groups", "search", "count", "more"].map((id) => document.getElementById(id));
  const body = table.tBodies[0];
  const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim();
  const ranked = Array.from(body.rows, (element) => {
    const label = element.cells[0].textContent;
    return { element, label, text: folded(label), flag: element.className };
  });
  const collator = new Intl.Collator(undefined, { numeric: true });
  let rows = ranked;
  let most = AT_FIRST;

  function show() {
    const wanted = folded(search.value);
    // The group that is called just that comes before those whose label merely contains it.
    const found = [
      ...rows.filter((row) => row.text === wanted),
      ...rows.filter((row) => row.text !== wanted && (row.text.includes(wanted) || row.flag === wanted)),
    ];
    const shown = document.createDocumentFragment();
    body.replaceChildren();
    for (const row of found.slice(0, most)) shown.append(row.element);
    const [some, matching, all] = [shown.childElementCount, found.length, rows.length].map((n) => n.toLocaleString("en"));
    body.append(shown);
    count.textContent = wanted
      ? `Showing ${some} of the ${matching} that match “${search.value.trim()}”, among ${all}.`
      : `Showing ${some} of ${all}.`;
    more.hidden = found.length <= most;
  }

  function sort(heading) {
    const column = heading.cellIndex;
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    for (const row of ranked) row.key = Number(row.element.cells[column].dataset.key);
    rows = [...ranked].sort((a, b) => sign * (column ? a.key - b.key : collator.compare(a.label, b.label)));
    show();
  }

  for (const heading of table.tHead.rows[0].cells) {
    // Not a <button>, which Chromium leaves blank where it repeats the heading on each printed page.
    const button = Object.assign(document.createElement("span"), { tabIndex: 0 });
    button.setAttribute("role", "button");
    button.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      event.preventDefault();
      sort(heading);
    });
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => sort(heading));
  }
  table.tHead.rows[0].cells[1].setAttribute("aria-sort", "ascending");
  search.addEventListener("input", show);
  more.addEventListener("click", () => {
    most = Infinity;
    show();
  });
  document.getElementById("search-box").hidden = false;
  show();
  document.documentElement.className = "";
});
