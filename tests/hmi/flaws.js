// What a person would find wrong with the page's layout as it stands. Playwright evaluates this.
() => {
  const flaws = [];
  const name = (element) => element.id || `${element.tagName} in ${element.closest("[id]")?.id}`;
  const shown = [...document.querySelectorAll("html, #console *:not(svg *, select *)")].filter((each) => each.checkVisibility());
  const rangeOf = (node) => {
    const range = document.createRange();
    range.selectNodeContents(node);
    return range;
  };

  for (const element of shown) {
    // The strip at the bottom is a summary of the Alarms tab.
    if (element.closest("#alarm-line") || element.matches("input, select")) continue;
    const clips = getComputedStyle(element).overflowX !== "visible" || element === document.documentElement;
    if (clips && element.scrollWidth > element.clientWidth + 1) flaws.push(`${name(element)} is cut off at the side`);
    const card = element.closest(".card")?.getBoundingClientRect();
    if (card && element.getBoundingClientRect().right > card.right) flaws.push(`${name(element)} sticks out of its card`);
    const mayScroll = element.matches('html, #backlog, [role="tabpanel"]');
    if (clips && !mayScroll && element.scrollHeight > element.clientHeight + 1) flaws.push(`${name(element)} is cut off below`);

    for (const text of [...element.childNodes].filter((node) => node.nodeType === Node.TEXT_NODE)) {
      for (const word of text.data.matchAll(/\b[A-Za-z]{2,20}\b/g)) {
        const range = rangeOf(text);
        range.setStart(text, word.index);
        range.setEnd(text, word.index + word[0].length);
        const lines = new Set([...range.getClientRects()].filter(({ width }) => width > 0).map(({ top }) => top));
        if (lines.size > 1) flaws.push(`the word ${word[0]} is broken in ${name(element)}`);
      }
    }

    const next = element.matches("td, th") && element.nextElementSibling;
    if (next && next.checkVisibility() && element.textContent && next.textContent) {
      const [left, right] = [element, next].map((cell) => rangeOf(cell).getBoundingClientRect());
      if (right.top < left.bottom && right.left - left.right < 3) flaws.push(`${element.textContent} touches ${next.textContent}`);
    }
  }
  return flaws;
};
